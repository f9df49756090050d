"""The words that open the report: the state, since when, and what to do about it."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...faults import excess_outliers, is_routine
from ..fault_names import fault_name, setup_faults
from .history import Saved
from .plotting import TRUSTED, state_spans, states_at, table

CONSISTENT = (0.5, 2.0)  # mean squared innovation over its predicted variance
MIN_RANGES = 100  # fewer say nothing about noise or an anchor
HIGH_REJECTION = 0.15
MANY_DROPPED = 0.1  # samples, as a share of those that their input had used
MAX_LISTED = 8
_UNFINISHED = {"tracking": "The pose is good, but the map is unfinished",
               "position_only": "The position is good, but the heading is not known",
               "lost": "The pose was lost at the end"}
_UNTESTED = "the heading is from "  # begins the reason while no search has found the heading
_CAUTIONS = {"tracking": "Do not rely on the unsettled anchors.",
             "position_only": "Rely only on the horizontal position and the tilt."}


class Verdict(NamedTuple):
    headline: str
    explanation: str
    advice: list[str]
    tone: str  # the banner's style: converged, tracking, position_only, misconfigured or failed


def settled_consistency(history: Saved) -> float | None:
    """The mean normalised squared innovation while trusted, if there is enough of that."""
    totals = table(history["totals"], 4)
    settled = np.isin(states_at(history, totals[:, 0]), TRUSTED)
    _, used, _, squares = np.diff(totals, axis=0)[settled[:-1] & settled[1:]].sum(axis=0)
    return float(squares / used) if used >= MIN_RANGES else None


def judge(summary: dict[str, Any], history: Saved) -> Verdict:
    settled_at, state = summary["converged_at"], summary["state"]
    tone = state if state in (*TRUSTED, "position_only") else "failed"
    if summary["converged"]:
        headline = f"Converged after {settled_at:.0f} s"
        spans = state_spans(history)
        trusted = min((start for state in TRUSTED for start, _ in spans.get(state, ())), default=0)
        since = f"{trusted:.0f} s" if trusted < settled_at - 1 and "tracking" in spans else "then"
        explanation = (f"The map can be saved and used again. The path before {since} was "
                       "provisional, and may jump.")
        if lost := sum(end - start for start, end in spans.get("lost", ()) if start > trusted):
            explanation += f" The pose was later lost for {lost:.0f} s in all."
    elif summary["reason"].startswith(_UNTESTED):
        headline = "The position is good, but the heading is untested"
        explanation = f"{_sentence(summary['reason'])} Rely on it only as far as on that source."
    else:
        headline = _UNFINISHED.get(state, "Did not converge")
        trust = _CAUTIONS.get(state, "Do not rely on this path or map.")
        earlier = "" if settled_at is None else f" It had converged after {settled_at:.0f} s."
        explanation = f"{_sentence(summary['reason'])} {trust}{earlier}".strip()
    if (corrections := _corrections(summary)) and tone != "failed":
        explanation = f"{headline}. Correct this and run again before you rely on the path:"
        headline, tone = "The set-up is wrong", "misconfigured"
    said = _sentence(summary["reason"])
    advice = [line for line in dict.fromkeys([*corrections, *_advice(summary, history)])
              if line != said or said not in explanation]
    return Verdict(headline, explanation, advice, tone)


def _sentence(text: str) -> str:
    return text and text[0].upper() + text[1:].rstrip(".") + "."


def _listed(names: Sequence[str]) -> str:
    more = len(names) - MAX_LISTED
    return ", ".join(names[:MAX_LISTED]) + f" and {more} more" * (more > 0)


def _corrections(summary: dict[str, Any]) -> list[str]:
    """What is wrong with the set-up, and what to set."""
    cures, notices = summary.get("cures", {}), summary["notices"]
    lines = [_sentence(notices[key]) for key in setup_faults(notices, cures)]
    return lines + [f"Set {name} to {json.dumps(value)}." for name, value in cures.items()
                    if not any(name in line for line in lines)]


def _advice(summary: dict[str, Any], history: Saved) -> list[str]:
    advice = []
    left_out = [name for name, anchor in summary["anchors"].items() if anchor.get("fault")]
    for words, names in (("Anchors left out at the end", left_out),
                         ("In the loaded map, and never heard", summary.get("unheard")),
                         ("Heard, and not in the loaded map", summary.get("unmapped"))):
        if names:
            advice.append(f"{words}: {_listed(names)}.")
    ratio = settled_consistency(history)
    if ratio is not None and not CONSISTENT[0] <= ratio <= CONSISTENT[1]:
        advice.append(f"The ranges scatter {ratio**0.5:.1f} times as much as the filter expects. "
                      "Fit the noise parameters with roslam-eqf tune.")
    doubtful = [name for name, anchor in summary["anchors"].items()
                if anchor["rejected"] > HIGH_REJECTION * max(anchor["used"] + anchor["rejected"],
                                                             MIN_RANGES)]
    if doubtful:
        advice.append(f"Over {HIGH_REJECTION:.0%} of the ranges were rejected for anchor "
                      f"{_listed(doubtful)}. Check the line of sight.")
    if summary["resets"] > summary["events"].get("fleet_frame", 0):
        advice.append(f"The estimator was reset (count: {summary['resets']}). The charts show "
                      "what came after the last reset.")
    elif summary["resets"]:
        advice.append("The vehicle joined the fleet's map, and its pose jumped into that frame. "
                      "The charts and the times begin at the last such jump.")
    used = summary["used"]
    heavy = [kind for kind, count in summary["dropped"].items() if not is_routine(kind)
             and count > MANY_DROPPED * used.get(kind.partition("_")[0], used.get("range", 0))]
    # Too many outliers among the ranges are told by anchor.
    heavy += [kind for kind in excess_outliers(used, summary["dropped"]) if kind != "range_outlier"]
    events = [kind for kind in summary["events"] if not is_routine(kind)]
    # A converged run has got over its events, which the timeline and the table still show.
    for kind in [*heavy, *(() if summary["converged"] else events)][:MAX_LISTED]:
        advice.append(_sentence(summary["notices"].get(kind, fault_name(kind))))
    return advice
