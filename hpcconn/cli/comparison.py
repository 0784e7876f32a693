"""The command that compares inverse methods on simulations."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from hpcconn.cli.common import PATH, option_problems, workers_option
from hpcconn.errors import InputError

_QUICK: dict[str, Any] = {"pairs": 30, "partly_pairs": 10}
_SPACINGS = click.Choice(["ico3", "ico4", "ico5", "oct5", "oct6"])


def _several(name: str, text: str, default: str) -> Callable[[Any], Any]:
    return click.option(name, type=float, multiple=True, help=f"{text}; repeatable.  [{default}]")


@click.command("compare-methods")
@click.argument("study", type=PATH, required=False)
@click.option("--to", "output", metavar="DIR", type=PATH, required=True, help="The output folder.")
@click.option("--quick", is_flag=True, help="Only 30 pairs of places: a few minutes.")
@click.option("--subject", help="Whose head and helmet.  [the study's reference subject]")
@click.option("--spacing", type=_SPACINGS, help="The template's grid, without STUDY.  [ico4]")
@click.option("--pairs", type=click.IntRange(1), help="Pairs of places.  [600]")
@click.option("--min-distance", type=float, help="Between a pair's places, in m.  [0.1]")
@_several("--area", "Of a patch, in cm2, or 0 for a point", "0, 2, 4, 8")
@_several("--coherence", "Between the two sources", "0.1, 0.2, 0.4")
@_several("--snr", "Signal to noise at the sensors, in dB", "0, -20, -40")
@click.option("--partly-pairs", type=click.IntRange(0), help="With partly coherent patches.  [50]")
@click.option("--patch-coherence", type=float, help="Inside those patches.  [0.2]")
@click.option("--noise-cov", type=PATH, help="An MNE covariance file.  [white noise]")
@_several("--mne-reg", "The minimum norm's sweep", "1e-6 to 1e3")
@_several("--dics-reg", "The sweep of DICS's diagonal loading", "0.005 to 50")
@_several("--lcmv-reg", "The same for LCMV", "0, 0.5, 5")
@click.option("--frequency", type=float, help="Of the oscillators, in Hz.  [12]")
@click.option("--jitter", type=float, help="Of that, in cycles a sample.  [0.0015]")
@click.option("--sfreq", type=float, help="Sampling rate, in Hz.  [600]")
@click.option("--samples", type=int, help="Length of a simulation.  [70000]")
@click.option("--band", type=(float, float), help="The band analysed, in Hz.  [9 14]")
@click.option("--segment", type=int, help="Samples in a segment of Welch's method.  [1024]")
@click.option("--seed", type=int, help="Of all random draws.  [0]")
@workers_option
def compare_methods(output: Path, quick: bool, workers: int | None, **options: Any) -> None:
    """Score minimum norm, LCMV and DICS on simulations, with STUDY's head or the template."""
    from hpcconn.engine.signals import catch_signals

    catch_signals()
    from hpcconn.analyses.compare_methods.settings import Oscillators, Protocol
    from hpcconn.commands import compare_methods as comparison

    given = {key: value for key, value in options.items() if value not in (None, ())}
    if "study" in given and "spacing" in given:
        raise InputError("--spacing is for the template. With a study, set its anatomy.spacing.")
    for key in ("area", "coherence", "snr", "mne_reg", "dics_reg", "lcmv_reg"):
        if key in given:
            given[key] = sorted(set(given[key]))
    with option_problems():
        protocol = Protocol(**{k: given.pop(k) for k in Protocol.model_fields if k in given})
        signals = Oscillators(**{k: given.pop(k) for k in Oscillators.model_fields if k in given})
    chosen = comparison.Comparison(protocol, signals, **(_QUICK if quick else {}) | given)
    if lines := comparison.compare_methods(chosen, output, workers):
        click.echo(f"Best over all simulations:\n\n{lines}\n\nThe report: {output / 'report.html'}")
