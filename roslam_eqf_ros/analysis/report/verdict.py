"""The words that open the report: settled or not, when, and what to do about it."""

from typing import Any, NamedTuple

import numpy as np

from .history import Saved
from .plotting import is_settled, table

CONSISTENT = (0.5, 2.0)  # mean squared innovation over its predicted variance
MIN_RANGES = 100  # fewer say nothing about noise or an anchor
HIGH_REJECTION = 0.15
MANY_DROPPED = 0.1  # samples, as a share of the ranges used
HEADLINES = {"waiting": "Not started", "tracking": "Partly settled", "lost": "Lost"}


class Verdict(NamedTuple):
    headline: str
    explanation: str
    advice: list[str]


def settled_consistency(history: Saved) -> float | None:
    """The mean normalised squared innovation while converged, if there is enough of that."""
    totals = table(history["totals"], 4)
    settled = is_settled(history, totals[:, 0])
    _, used, _, squares = np.diff(totals, axis=0)[settled[:-1] & settled[1:]].sum(axis=0)
    return float(squares / used) if used >= MIN_RANGES else None


def judge(summary: dict[str, Any], history: Saved) -> Verdict:
    settled_at = summary["converged_at"]
    if summary["converged"]:
        headline = f"Settled after {settled_at:.0f} s"
        explanation = ("The map can be saved and used again. The path before that time was "
                       "provisional, and may jump.")
    else:
        headline = HEADLINES.get(summary["state"], "Not settled")
        trust = ("The pose is good, but do not rely on the unsettled anchors."
                 if summary["state"] == "tracking" else "Do not rely on this path or map.")
        earlier = "" if settled_at is None else f" It had settled after {settled_at:.0f} s."
        explanation = f"{_sentence(summary['reason'])} {trust}{earlier}".strip()
    return Verdict(headline, explanation, _advice(summary, history))


def _sentence(text: str) -> str:
    return text and text[0].upper() + text[1:].rstrip(".") + "."


def _advice(summary: dict[str, Any], history: Saved) -> list[str]:
    advice = []
    ratio = settled_consistency(history)
    if ratio is not None and not CONSISTENT[0] <= ratio <= CONSISTENT[1]:
        advice.append(f"The ranges scatter {ratio**0.5:.1f} times as much as the filter expects. "
                      "Fit the noise parameters with roslam-eqf tune.")
    doubtful = [name for name, anchor in summary["anchors"].items()
                if anchor["rejected"] > HIGH_REJECTION * max(anchor["used"] + anchor["rejected"],
                                                             MIN_RANGES)]
    if doubtful:
        advice.append(f"Over {HIGH_REJECTION:.0%} of the ranges were rejected for anchor "
                      f"{', '.join(doubtful)}. Check the line of sight.")
    if summary["resets"]:
        advice.append(f"The estimator was reset (count: {summary['resets']}). The charts show "
                      "what came after the last reset.")
    dropped = sum(summary["dropped"].values())
    if summary["events"] or dropped > MANY_DROPPED * summary["used"].get("range", 0):
        advice.append("The input had faults. They are listed under Data, with their causes.")
    return advice
