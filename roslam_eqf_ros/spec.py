"""What a parameter is, and how a value is checked against it."""

import math
from dataclasses import dataclass
from numbers import Real

Value = bool | int | float | str | tuple[float, ...] | tuple[str, ...]


class ConfigError(ValueError):
    """A parameter name or value that cannot be used. The message names it."""


@dataclass(frozen=True)
class Parameter:
    """One setting. Its type is that of its default; a list holds numbers unless `texts`."""

    name: str
    default: Value
    description: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    texts: bool = False
    live: bool = False  # may change while the estimator runs

    def check(self, value: object) -> Value:
        """Return `value` in this parameter's type. Numbers and booleans may come as text."""
        if isinstance(self.default, bool):
            return self._flag(value)
        if isinstance(self.default, tuple):
            return self._list(value, len(self.default))
        if isinstance(self.default, str):
            return self._text(value)
        number = self._number(value)
        if isinstance(self.default, float):
            return number
        if not number.is_integer():
            raise self._refusal("a whole number", value)
        return int(number)

    def _refusal(self, wanted: str, value: object) -> ConfigError:
        return ConfigError(f"{self.name} must be {wanted}, not {value!r}")

    def _flag(self, value: object) -> bool:
        word = str(value).lower()
        if word not in ("true", "yes", "on", "false", "no", "off"):
            raise self._refusal("true or false", value)
        return word in ("true", "yes", "on")

    def _text(self, value: object) -> str:
        if not isinstance(value, str):
            raise self._refusal("text (put it in quotes)", value)
        if self.choices and value not in self.choices:
            raise self._refusal("one of " + ", ".join(self.choices), value)
        return value

    def _number(self, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, Real | str):
            raise self._refusal("a number", value)
        try:
            number = float(value)
        except (ValueError, OverflowError):
            raise self._refusal("a number", value) from None
        if not math.isfinite(number):
            raise self._refusal("a finite number", value)
        if self.limits and not self.limits[0] <= number <= self.limits[1]:
            low, high = self.limits
            raise self._refusal(f"between {low:g} and {high:g} {self.unit}".strip(), value)
        return number

    def _list(self, value: object, length: int) -> Value:
        try:
            if isinstance(value, str | dict):
                raise TypeError
            items = list(value)  # type: ignore[call-overload]
        except TypeError:
            raise self._refusal("a list", value) from None
        if not items:
            return self.default
        if length and len(items) != length:
            raise self._refusal(f"a list of {length} values", value)
        if self.texts:
            return tuple(self._text(item) for item in items)
        return tuple(self._number(item) for item in items)


class MessageType(Parameter):
    """`pkg/Name` is short for `pkg/msg/Name`."""

    def check(self, value: object) -> Value:
        if isinstance(value, str) and value.count("/") == 1:
            value = value.replace("/", "/msg/")
        if str(value).count("/") != 2:
            raise self._refusal(f"a message type such as {self.default}", value)
        return super().check(value)
