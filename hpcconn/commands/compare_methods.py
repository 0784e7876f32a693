"""`hpcconn compare-methods`: a head, then a task for every few pairs of places, then the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.compare_methods.experiment import Experiment
from hpcconn.analyses.compare_methods.outputs import HEAD, SIMULATIONS
from hpcconn.analyses.compare_methods.settings import Oscillators, Protocol
from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.templates import cortex
from hpcconn.commands.memory import worker_memory
from hpcconn.commands.preflight import check_inputs, settings_problems
from hpcconn.config.loading import load_study
from hpcconn.config.study import Study
from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.signals import catching_signals
from hpcconn.engine.task import Need, Task, references
from hpcconn.errors import InputError, suggest
from hpcconn.pipeline.anatomy.forward import leadfield
from hpcconn.pipeline.plan import study_tasks
from hpcconn.recordings.noise import read_covariance
from hpcconn.recordings.signal_space import ChannelFacts
from hpcconn.simulation.study import head_position
from hpcconn.statistics.hits import split_rows
from hpcconn.store.arrays import Arrays
from hpcconn.store.folder import ResultsFolder
from hpcconn.userfiles.textfiles import channel_key

_PAIRS_A_TASK = 5


@dataclass(frozen=True)
class Comparison:
    """`spacing` serves without a `study`; with one, its grid, `subject` and helmet do."""

    protocol: Protocol
    oscillators: Oscillators
    pairs: int = 600
    partly_pairs: int = 50
    spacing: str = "ico4"
    study: Path | None = None
    subject: str | None = None
    noise_cov: Path | None = None


def template_helmet() -> mne.Info:
    info = mne.channels.read_meg_canonical_info("neuromag")
    info["dev_head_t"] = head_position(np.random.default_rng(0))
    return mne.pick_info(info, mne.pick_types(info, meg="grad"), verbose="error")


def model_template(
    template: Arrays, head: cortex.Head, helmet: mne.Info | None = None
) -> dict[str, np.ndarray]:
    info, trans = helmet or template_helmet(), leadfields.read_trans(cortex.built_in_file("trans"))
    skull = leadfields.head_model(cortex.read_surface(head.inner_skull), "ico4")
    sources = cortex.source_geometry(template["hemi"], template["vertex"], head.white)
    return leadfields.compute_forward(info, info["ch_names"], trans, skull, *sources).stored()


def _noise_covariance(path: Path, channels: list[str]) -> np.ndarray:
    try:
        return read_covariance(path).on(channels)
    except InputError as error:
        raise InputError(f"--noise-cov: {error}") from None


def _name_bad_channels(path: Path, channels: list[str], say: Callable[[str], None]) -> None:
    used = set(map(channel_key, channels))
    if bad := [name for name in read_covariance(path).bad_channels if channel_key(name) in used]:
        say(f"Note: the simulated noise includes channels that {path} marks bad: {', '.join(bad)}")


def orient_head(
    template: Arrays, forward: Arrays, sensors: Arrays | None, noise_cov: Path | None
) -> dict[str, np.ndarray | int]:
    """Lead fields along the cortical normal, where the noise is white, and the mesh they lie on."""
    fields = forward["leadfield"] if sensors is None else leadfield(forward, sensors)
    normal = np.einsum("so,soc->sc", forward["normal"], fields)
    colour = np.eye(normal.shape[1])
    channels = template_helmet()["ch_names"] if sensors is None else sensors["channels"]
    if noise_cov is not None:
        transform = colour if sensors is None else sensors["transform"]
        values, axes = np.linalg.eigh(
            transform @ _noise_covariance(noise_cov, channels) @ transform.T
        )
        present = values > 1e-8 * values[-1]
        colour = axes[:, present] * np.sqrt(values[present])
        normal = normal @ (axes[:, present] / np.sqrt(values[present]))
    triangles = template["triangles"][
        np.isin(template["triangles"], forward["sources"]).all(axis=1)
    ]
    return {
        "leadfield": normal,
        "n_channels": len(channels),
        "colour": colour,
        "position": forward["position"],
        "triangles": np.searchsorted(forward["sources"], triangles),
    }


def simulate_pairs(
    head: Arrays, protocol: Protocol, oscillators: Oscillators, pairs: range, partly: range
) -> dict[str, np.ndarray]:
    experiment = Experiment(head, protocol, oscillators)
    rows, areas = zip(*(one for p in pairs for one in experiment.run(p, p in partly)), strict=True)
    return {"simulations": np.array(rows), "areas": np.array(areas)}


def _one_subject(comparison: Comparison) -> Study | None:
    """The study, cut down to the subject whose head and helmet serve."""
    if comparison.study is None:
        if comparison.subject:
            raise InputError("--subject needs a study file.")
        return None
    study = load_study(comparison.study)
    if problems := settings_problems(study):
        raise InputError(*problems)
    subject = comparison.subject or study.reference_subject or ""
    if subject not in study.subjects:
        raise InputError(f"--subject: no subject {subject!r}. {suggest(subject, study.subjects)}")
    if study.anatomy.volume_spacing:
        raise InputError("Patches need a cortical grid. Take anatomy.volume_spacing out.")
    study = study.parts[0].model_copy()  # the first recording stands for the subject
    study._whole, study._recording = None, ""
    alone = study.anatomy.model_copy(update={"reference_subject": None})
    chosen = study.study.model_copy(update={"subjects": (subject,), "conditions": {}})
    return study.model_copy(update={"study": chosen, "anatomy": alone, "statistics": None})


def _head_tasks(comparison: Comparison, study: Study | None) -> Iterator[Task]:
    template = out.TEMPLATE.need()
    arguments: dict[str, object] = {"template": template, "noise_cov": comparison.noise_cov}
    if study is None:
        grid = {"surfaces": cortex.template_surfaces(None), "spacing": comparison.spacing}
        yield out.TEMPLATE.task((), cortex.template_grid, grid)
        model = {"template": template, "head": cortex.head_files(None)}
        yield out.FORWARD.task("template", model_template, model)
        arguments |= {"forward": out.FORWARD.need("template"), "sensors": None}
    else:
        arguments |= {
            each.stage: each.need(study.subjects[0]) for each in (out.FORWARD, out.SENSORS)
        }
        unplanned, wanted = {task.name: task for task in study_tasks(study)}, [arguments]
        while wanted:
            for reference in references(wanted.pop()):
                if isinstance(reference, Need) and (task := unplanned.pop(reference.name, None)):
                    wanted.append(task.arguments)
                    yield task
    yield HEAD.task((), orient_head, arguments, version=2)


def _simulation_tasks(comparison: Comparison) -> Iterator[Task]:
    for pairs in split_rows(range(comparison.pairs), _PAIRS_A_TASK):
        arguments = {
            "head": HEAD.need(),
            "protocol": comparison.protocol,
            "oscillators": comparison.oscillators,
            "pairs": pairs,
            "partly": pairs[: max(0, comparison.partly_pairs - pairs.start)],
        }
        yield SIMULATIONS.task(pairs.start, simulate_pairs, arguments, version=2)


def compare_methods(comparison: Comparison, output: Path, workers: int | None) -> str:
    """Run or resume. Returns the recommended settings, and nothing on ranks other than 0."""
    with catching_signals():
        world = World()
        if world.rank > 0:
            world.serve()
            return ""
        with world.coordinating():
            from hpcconn.analyses.compare_methods import report

            study, folder = _one_subject(comparison), ResultsFolder(output.absolute())
            if problems := folder.problems("--to"):
                raise InputError(*problems)
            inputs = (path for task in _head_tasks(comparison, study) for path in task.inputs)
            with open_session(
                folder, world, workers, None, lambda: worker_memory([]), inputs
            ) as session:
                journal, channels = session.journal, template_helmet()["ch_names"]
                if study:
                    looks = (session.pool, session.fingerprints, journal.inspected)
                    known = check_inputs(study, [], *looks, session.progress.say)
                    channels = known.all(ChannelFacts)[study.subjects[0]].channels
                if comparison.noise_cov:
                    _noise_covariance(comparison.noise_cov, channels)
                    _name_bad_channels(comparison.noise_cov, channels, session.progress.say)
                settings = {
                    **comparison.protocol.model_dump(),
                    **comparison.oscillators.model_dump(),
                    "pairs": comparison.pairs,
                    "head": f"subject {study.subjects[0]} of {study.file.name}"
                    if study
                    else f"fsaverage under 204 Neuromag gradiometers, {comparison.spacing}",
                    "noise": comparison.noise_cov.name if comparison.noise_cov else "white",
                }
                scheduler = session.begin({"kind": "comparison", "settings": settings})
                report.withdraw(folder.root)
                simulations = list(_simulation_tasks(comparison))
                graph = scheduler.run(lambda: [*_head_tasks(comparison, study), *simulations])
                session.raise_failures(graph)
                parts = [journal.open(journal.current[task.name]) for task in simulations]
                recommended = report.write(folder.root, parts, settings)
                journal.end("done")
                return recommended
