"""The model's sensor noise has the shape that cleaning and whitening gave it."""

import mne
import numpy as np
import pytest
from scipy import linalg

import hpcconn
from hpcconn import outputs as out
from hpcconn.recordings.sensor_noise import maxwell_operator
from hpcconn.recordings.signal_space import header_bytes, read_header_bytes
from hpcconn.results.reader import reader
from tests.simulated import raw as simulated
from tests.support import warnings_of, write_study
from tests.truth.group import helmet


@pytest.mark.parametrize(
    "options", [{}, {"coord_frame": "meg", "int_order": 7, "regularize": None}], ids=["head", "meg"]
)
def test_the_filter_from_a_header_is_mnes(options):
    info = helmet(meg=True)
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0, 0.01, 0.05))
    unit = mne.io.RawArray(np.eye(306), info)
    filtered = mne.preprocessing.maxwell_filter(unit, origin=(0, 0.005, 0.03), **options)
    found, expected = (
        maxwell_operator(read_header_bytes(header_bytes(filtered.info))),
        filtered.get_data(),
    )
    assert linalg.norm(found - expected) < 1e-4 * linalg.norm(expected)


def test_older_mne_lists_the_moments_in_its_own_order():
    info = helmet(meg=True)
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0, 0.01, 0.05))
    basis, inverse, kept, n_inside = mne.preprocessing.compute_maxwell_basis(info, (0, 0, 0.04))
    sss = {"in_order": 8, "out_order": 3, "origin": np.array([0, 0, 0.04]), "frame": 4}
    sss["components"] = np.isin(np.arange(95), kept).astype(int)
    info["proc_history"].append({"creator": "mne-python v1.6.1", "max_info": {"sss_info": sss}})
    expected = basis[:, :n_inside] @ inverse[:n_inside]
    assert n_inside < 80
    assert linalg.norm(maxwell_operator(info) - expected) < 1e-4 * linalg.norm(expected)


def test_the_filter_from_maxfilters_header_keeps_its_data(data):
    """With its moments in the wrong order, 42% would be lost."""
    raw = mne.io.read_raw(data / "vendors/neuromag_sss_raw.fif").pick("meg")
    operator, values = maxwell_operator(read_header_bytes(header_bytes(raw.info))), raw.get_data()
    assert np.trace(operator) == pytest.approx(69)
    assert linalg.norm(operator @ values - values) < 0.01 * linalg.norm(values)


def unexplained(epochs, folder, **given):
    """The real residual over the imaginary one, which is sampling error alone; the warnings."""
    epochs.save(folder / "noise-epo.fif")
    study = write_study(
        folder,
        study={"subjects": ["noise"], "conditions": None},
        input={"epochs": "{subject}-epo.fif", **given},
        anatomy={"use_template": True, "trans": None, "spacing": "ico1"},
        spectra={"window": None},
        connectivity={"metrics": ["residual_coherence"]},
        statistics={"contrasts": {}},
    )
    results = hpcconn.run(study, workers=0)
    [filters] = reader(results).read_all(out.RESIDUAL_FILTERS)
    real, imaginary = linalg.norm(filters["residual"], axis=(1, 2))
    return real / imaginary, " ".join(warnings_of(results))


def test_sensors_of_unequal_noise_are_not_coupled_sources(folder):
    info, rng = (
        mne.pick_info(own := simulated.neuromag_info(100.0), mne.pick_types(own, "grad")),
        np.random.default_rng(0),
    )
    sizes = 3e-12 * np.r_[20, rng.uniform(0.5, 2, 203)][:, None]
    epochs = mne.EpochsArray(sizes * rng.normal(size=(200, 204, 100)), info)
    assert unexplained(epochs, folder)[0] < 1.5


@pytest.fixture(scope="module")
def filtered_noise():
    """Epochs of nothing but the sensors' own noise."""
    info, rng = simulated.neuromag_info(100.0), np.random.default_rng(0)
    info = mne.pick_info(info, mne.pick_types(info, meg=True))
    sizes = np.where(np.equal(info.get_channel_types(), "mag"), 3e-14, 3e-12)[:, None]
    raw = mne.io.RawArray(sizes * rng.normal(size=(306, 20_000)), info)
    raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04))
    return mne.make_fixed_length_epochs(raw, 1.0, preload=True)


BASELINE = {"noise_cov": "baseline", "noise_window": [0, 0.9]}


@pytest.mark.parametrize(
    ("kept", "given", "caution"),
    [
        ("meg", {}, None),
        ("grad", {}, "noise uneven"),
        ("grad", BASELINE, None),
        ("meg", BASELINE | {"channels": "mag"}, "distorts the magnetometers"),
    ],
    ids=["all sensors", "gradiometers", "whitened", "magnetometers"],
)
def test_maxwell_filtered_noise_is_explained_or_warned_of(
    kept, given, caution, filtered_noise, folder, capsys
):
    ratio, warnings = unexplained(filtered_noise.copy().pick(kept), folder, **given)
    printed = capsys.readouterr().err
    if caution:
        assert warnings.count(caution) == printed.count(caution) == 1
    else:
        assert ratio < 1.5 and "Maxwell" not in warnings + printed
