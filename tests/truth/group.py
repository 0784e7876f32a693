"""A group whose truth is known, made with MNE's spherical head and none of hpcconn's physics.

The analysis has a boundary element model and a grid that lacks the true sources. Every subject also
has errors of gain and of head position, and half of them have a rank of 80.
"""

from dataclasses import dataclass

import mne
import numpy as np

from hpcconn.anatomy.templates.cortex import built_in_file, head_files, read_surface, vertex_normals
from hpcconn.simulation.study import band_noise, head_position
from tests.simulated import eeg

SFREQ, BAND = 100.0, (16, 24)
TIMES = np.arange(-40, 100) / SFREQ
DELAY = 0.0375  # s: three quarters of a cycle, which gives psi a slope to see
NEAR = np.array([[-0.050, -0.035, 0.045], [0.045, -0.005, 0.045]])  # template MRI, m
GRID_VERTICES = 642  # of each hemisphere, at ico3
BACKGROUND_SOURCES, LOW_RANK = 150, 80
MOMENT, SENSOR_NOISE = 10e-9, 3e-12  # Am, T/m
EEG_PLANTED = 2  # times the moment, since EEG blurs more of the background into each source
SPHERE = (0.0, 0.005, 0.045)  # head coordinates, m


@dataclass(frozen=True)
class Condition:
    coherency: float = 0.2
    delay: float = 0.0
    shared_envelope: bool = False
    amplitude: float = 1.0  # of the first source, after the event
    more_trials: int = 1


CONDITIONS = {
    "weak": Condition(),
    "same": Condition(more_trials=2),
    "instant": Condition(coherency=0.7),
    "lagged": Condition(coherency=0.9, delay=DELAY, shared_envelope=True),
    "louder": Condition(amplitude=1.6),
}


def cortex():
    """Positions and normals (hemisphere, vertex, 3) of the template."""
    surfaces = [read_surface(path) for path in head_files(None).white]
    normals = [vertex_normals(*surface) for surface in surfaces]
    return np.array([points for points, _ in surfaces]), np.array(normals)


def planted_vertices(positions, normals, is_radial=False):
    """For each hemisphere, a mostly tangential or radial vertex, 3 mm from every grid point."""
    vertices = []
    for points, own_normals, near in zip(positions, normals, NEAR, strict=True):
        radial = points - [0, -0.02, 0.01]
        slant = np.abs((own_normals * radial).sum(axis=1)) / np.linalg.norm(radial, axis=1)
        gap = np.linalg.norm(points[:, None] - points[:GRID_VERTICES], axis=2).min(axis=1)
        distance = np.linalg.norm(points - near, axis=1)
        fits = slant > 0.95 if is_radial else slant < 0.4
        vertices.append(np.where(fits & (gap > 0.003), distance, 1).argmin())
    return vertices


def planted_signals(rng, condition, n_trials):
    """(trial, 2, time), of unit variance. The first source leads."""
    noise = band_noise(rng, (2, n_trials, len(TIMES)), SFREQ, (BAND[0] - 2, BAND[1] + 2))
    gains = np.exp(0.5 * rng.normal(size=(2, n_trials, 1)) - 0.5**2)
    first, own = noise * (gains[0] if condition.shared_envelope else gains)
    turn = np.exp(-2j * np.pi * np.fft.fftfreq(len(TIMES), 1 / SFREQ) * condition.delay)
    followed = np.fft.ifft(np.fft.fft(first) * turn)
    second = condition.coherency * followed + np.sqrt(1 - condition.coherency**2) * own
    first = first * np.where(TIMES > 0, condition.amplitude, 1)
    return np.stack([first.real, second.real], axis=1)


def pink_noise(rng, shape):
    """Power falls as 1 / f, so that a coarser frequency resolution shows."""
    slope = np.maximum(np.fft.rfftfreq(shape[-1], 1 / SFREQ), 2) ** -0.5
    shaped = np.fft.irfft(np.fft.rfft(rng.normal(size=shape)) * slope, shape[-1])
    return shaped / np.sqrt(np.mean(slope**2))


def helmet(meg="grad"):
    canonical = mne.channels.read_meg_canonical_info("neuromag")
    canonical = mne.pick_info(canonical, mne.pick_types(canonical, meg=meg))
    info = mne.create_info(canonical["ch_names"], SFREQ, canonical.get_channel_types())
    for channel, source in zip(info["chs"], canonical["chs"], strict=True):
        channel.update(loc=source["loc"], coil_type=source["coil_type"])
    return info


def fields(rng, info, positions, normals):
    """(channel, source), as the sensors see them from a slightly wrong place."""
    to_head = mne.transforms.invert_transform(mne.read_trans(built_in_file("trans")))
    positions = mne.transforms.apply_trans(to_head, positions) + rng.normal(0, 0.001, 3)
    normals = mne.transforms.apply_trans(to_head, normals, move=False)
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    model = mne.make_forward_solution(info, None, space, mne.make_sphere_model(SPHERE, None))
    gain = np.einsum("cso,so->cs", model["sol"]["data"].reshape(-1, len(normals), 3), normals)
    return gain * rng.normal(1, 0.02, (len(gain), 1))


def write_group(folder, n_subjects=12, n_trials=60, seed=0, cap=None, is_radial=False):
    """Write epochs and participants.tsv, and return the planted positions (2, 3).

    The group "many" has 1.5 times the trials of the group "few". `rank` is "low" or "full".
    With the names of a `cap`, the recordings are EEG.
    """
    positions, normals = cortex()
    planted = np.add(planted_vertices(positions, normals, is_radial), [0, positions.shape[1]])
    positions, normals = positions.reshape(-1, 3), normals.reshape(-1, 3)
    rows = ["participant_id\tgroup\trank\n"]
    for index in range(n_subjects):
        rng, info = np.random.default_rng([seed, index]), helmet()
        info["dev_head_t"] = head_position(rng)
        active = [*planted, *rng.choice(len(positions), BACKGROUND_SOURCES, replace=False)]
        if cap:
            info = mne.create_info(cap, SFREQ, "eeg")
            gain = eeg.potentials(cap, positions[active], normals[active], rng)
        else:
            gain = fields(rng, info, positions[active], normals[active])
        has_many, has_low_rank = index % 2, index // 2 % 2
        counts = [n_trials * (2 + has_many) // 2 * each.more_trials for each in CONDITIONS.values()]
        moments = pink_noise(rng, (sum(counts), len(active), len(TIMES)))
        moments[:, :2] = np.vstack(
            [planted_signals(rng, *each) for each in zip(CONDITIONS.values(), counts, strict=True)]
        )
        moments[:, :2] *= EEG_PLANTED if cap else 1
        data = MOMENT * gain @ moments
        data += (eeg.ELECTRODE_NOISE if cap else SENSOR_NOISE) * rng.standard_normal(
            data.shape, np.float32
        )
        if has_low_rank:
            span = np.linalg.svd(gain)[0][:, : min(LOW_RANK, len(gain) * 3 // 4)]
            data = span @ span.T @ data
        if cap:
            data -= data.mean(axis=1, keepdims=True)
        codes = np.repeat(np.arange(len(CONDITIONS)) + 1, counts)
        events = np.column_stack([len(TIMES) * np.arange(1, len(codes) + 1), 0 * codes, codes])
        names = {name: code + 1 for code, name in enumerate(CONDITIONS)}
        mne.EpochsArray(data, info, events, TIMES[0], names).save(folder / f"s{index}-epo.fif")
        rows.append(f"s{index}\t{('few', 'many')[has_many]}\t{('full', 'low')[has_low_rank]}\n")
    (folder / "participants.tsv").write_text("".join(rows))
    return positions[planted]
