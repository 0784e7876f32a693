"""MNE and mne-connectivity, given our objects and the code in the docs, give our numbers."""

import mne
import numpy as np
import pytest
from mne_connectivity import spectral_connectivity_epochs

import hpcconn
from tests.handover.support import documented, power_error, wpli_error

# MNE advises a baseline, and both programs remove each window's mean.
pytestmark = pytest.mark.filterwarnings("ignore:Epochs are not baseline corrected")
WPLI = {"metrics": [], "parcel_metrics": ["wpli"]}
SINGLE_PRECISION = 2e-6  # in which our wPLI is summed


def compare(run, window, power_tolerance=1e-10, wpli_tolerance=SINGLE_PRECISION):
    """`run` takes changes by section."""
    results = run(power={"inverse": "dics"})
    [subject], [band] = results.subjects, results.bands
    assert power_error(results, subject) < power_tolerance
    for condition in results.conditions:
        if results.settings["spectra"]["method"] == "fourier":
            theirs = documented()["parcel_wpli"](results, subject, condition, band, window)
            assert wpli_error(results, subject, condition, theirs) < wpli_tolerance
    assert power_error(run(power={"inverse": "lcmv"}), subject, window) < power_tolerance


def test_simulated_meg(one_subject):
    changes = {"spectra": {"method": "fourier"}, "connectivity": WPLI}
    compare(lambda **more: one_subject(**changes, **more), (0, 0.6))


def runner(folder, **sections):
    study = {"connectivity": WPLI, "report": {"enabled": False}} | sections
    study["study"]["output"] = folder / "results"
    return lambda **more: hpcconn.run(study | more, workers=0)


def real_meg(data, folder, source, spectra):
    return runner(
        folder,
        study={"subjects": ["sample"]},
        input={"epochs": data / "sample/sample-epo.fif", **source},
        anatomy={"use_template": True, "trans": data / "sample/sample-trans.fif"}
        | {"spacing": "ico2", "skull_spacing": "ico2"},
        spectra={"window": (0.25, 0.75), "bands": {"beta": (17, 25)}, **spectra},
    )


def test_real_meg(data, tmp_path):
    run = real_meg(data, tmp_path, {"channels": "grad"}, {"method": "fourier"})
    # With five trials, the filters cancel most of the data, which leaves more of the rounding.
    compare(run, (0.25, 0.75), wpli_tolerance=1e-4)


def test_real_meg_of_two_sensor_types_whitened(data, tmp_path):
    source = {"channels": "meg", "noise_cov": data / "sample/sample-cov.fif"}
    # Enough samples to fill every dimension, or else MNE's make_dics cuts off the wrong ones
    spectra = {"method": "fourier", "bands": {"wide": (5, 100)}}
    # MNE decomposes the noise in SI units, in which the types' variances are far apart.
    compare(real_meg(data, tmp_path, source, spectra), (0.25, 0.75), power_tolerance=1e-7)


def test_real_eeg_after_cleaning(data, tmp_path):
    run = runner(
        tmp_path,
        study={"subjects": ["S001"], "conditions": {"left": "T1", "right": "T2"}},
        input={"raw": data / "eegmmidb-group/{subject}R03.edf", "channels": "eeg"},
        epochs={"window": (0.5, 3.5)},
        anatomy={"use_template": True, "spacing": "ico2", "skull_spacing": "ico2"},
        spectra={"window": (1, 3), "bands": {"beta": (13, 30)}, "method": "fourier"},
    )
    compare(run, (1, 3))
    results = hpcconn.open_results(tmp_path / "results")
    epochs, noise = results.epochs(), results.whitening()
    assert results.provenance()["ranks"]["S001"] < len(noise.ch_names) - 1  # ICA removed some
    inverse = mne.minimum_norm.make_inverse_operator(epochs.info, results.forward(), noise)
    assert mne.minimum_norm.apply_inverse(epochs.average(), inverse).data.all()


@pytest.mark.parametrize("method", ["morlet", "multitaper"])
def test_each_time_point_or_taper_is_a_sample(method, one_subject):
    """Also with named windows, a draw of trials, no evoked response, and filters in blocks."""
    pytest.importorskip("mne_connectivity", "0.8", reason="earlier ones take no spectra")
    windows = {"early": (-0.2, 0.2), "late": (0.2, 0.6)}
    spectra = {"method": method, "window": None, "windows": windows, "trials": 20, "decim": 1}
    spectra["subtract_evoked"] = True
    results = one_subject(spectra=spectra, connectivity=WPLI | {"keep_values": False})
    signals = results.parcel_signals(condition="uncoupled", window="late")
    inside = (signals.times > 0.195) & (signals.times < 0.605)
    data = signals.get_data()
    data -= data[..., inside].mean(axis=2, keepdims=True)
    if method == "morlet":
        frequencies = np.arange(16.0, 25, 2)
        samples = mne.time_frequency.tfr_array_morlet(data, 100, frequencies, zero_mean=False)
        samples = samples[..., inside].transpose(0, 3, 1, 2)
    else:
        samples, frequencies, weights = mne.time_frequency.psd_array_multitaper(
            data[..., inside], 100, 16, 24, output="complex"
        )
        samples = (samples * weights.reshape(-1, 1)).transpose(0, 2, 1, 3)
    info = mne.create_info(signals.ch_names, 100, "eeg")  # a spectrum cannot have misc channels
    spectrum = mne.time_frequency.EpochsSpectrumArray(np.concatenate(samples), info, frequencies)
    found = spectral_connectivity_epochs(spectrum, method="wpli", fmin=16, faverage=True)
    lower = found.get_data("dense")[..., 0]
    ours = results.parcel_coupling().sel(condition="uncoupled", window="late").squeeze()
    ours = ours.sel(parcel_a=signals.ch_names, parcel_b=signals.ch_names).fillna(0)
    np.testing.assert_allclose(ours, lower + lower.T, atol=SINGLE_PRECISION, rtol=0)


def test_parcel_signals_of_several_recordings(one_subject):
    """Two subjects' files stand for one subject's two head positions."""
    recordings = {"a": {"epochs": "meg/{subject}-epo.fif"}, "b": {"epochs": "meg/s02-epo.fif"}}
    results = one_subject(
        study={"conditions": {"second": ["b/coupled"], "first": ["a/uncoupled"]}},
        input={"epochs": None, "recordings": recordings},
        spectra={"method": "fourier"},
        connectivity=WPLI,
    )
    for condition in results.conditions:
        theirs = documented()["parcel_wpli"](results, "s01", condition, "beta", (0, 0.6))
        assert wpli_error(results, "s01", condition, theirs) < SINGLE_PRECISION
