"""Forward models and source maps as MNE's objects."""

import mne
import nibabel
import numpy as np
import pytest

import hpcconn
from hpcconn.anatomy.templates import cortex


def test_the_forward_model_is_mnes_also_when_it_is_turned_and_saved(one_subject, folder):
    results = one_subject(anatomy={"use_template": True})
    epochs, forward = results.epochs(), results.forward()
    trans = mne.read_trans(folder / "meg/s01-trans.fif")
    trans = mne.transforms.invert_transform(trans) if trans["to"] != 4 else trans
    np.testing.assert_allclose(forward["mri_head_t"]["trans"], trans["trans"], atol=1e-5)

    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    free = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    tiny = 1e-6 * np.abs(free).max()
    np.testing.assert_allclose(fixed["sol"]["data"], np.sum(free * normals, axis=2), atol=tiny)
    forward.save(folder / "saved-fwd.fif")
    saved = mne.read_forward_solution(folder / "saved-fwd.fif")
    np.testing.assert_array_equal(saved["sol"]["data"], forward["sol"]["data"])
    np.testing.assert_allclose(saved["source_rr"], forward["source_rr"], atol=1e-7)

    # One dipole's field is found again at its place on the template.
    evoked = mne.EvokedArray(1e-8 * fixed["sol"]["data"][:, [200]], epochs.info)
    inverse = mne.minimum_norm.make_inverse_operator(
        epochs.info, forward, results.whitening(), fixed=True
    )
    estimate = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")
    vertex = estimate.get_peak(hemi="rh")[0]
    place = cortex.read_surface(cortex.head_files(None).white[1])[0][vertex]
    found = mne.transforms.apply_trans(trans, place)
    np.testing.assert_allclose(found, forward["source_rr"][200], atol=1e-6)
    assert estimate.subject == "fsaverage"
    assert mne.spatial_src_adjacency(forward["src"], verbose="error").shape[0] == len(normals)


def test_a_map_goes_by_its_labels(finished):
    t = finished.power_test()["t"]
    estimate, sources = finished.source_estimate(t), finished.sources
    assert estimate.subject == "fsaverage"
    np.testing.assert_array_equal(estimate.rh_vertno, sources["vertex"][sources["hemi"] == "rh"])
    np.testing.assert_array_equal(estimate.rh_data[:, 0], t[sources["hemi"].values == "rh"])
    for same in (t.sort_values(), t.to_numpy(), t.to_xarray()[::-1].expand_dims("band")):
        np.testing.assert_array_equal(finished.source_estimate(same).data, estimate.data)
    np.testing.assert_array_equal(finished.source_estimate(t[t > 1]).data[:, 0], t.where(t > 1))
    for wrong, message in [
        (finished.power(average=True), "over condition"),
        (t.to_numpy()[1:], "each of 324"),
        (t.sort_values().reset_index(drop=True), "named source"),
    ]:
        with pytest.raises(hpcconn.InputError, match=message):
            finished.source_estimate(wrong)


def test_a_volume_becomes_the_image_that_is_exported(one_subject, folder, cli):
    results = one_subject(anatomy={"volume_spacing": 0.02})
    power, forward = results.power().sel(condition="coupled"), results.forward()
    # As if some sources lay outside the skull
    used = forward["src"][0]["vertno"][5:]
    fewer = mne.VolSourceEstimate(np.ones((len(used), 1)), [used], 0, 1)
    mne.forward.restrict_forward_to_stc(forward, fewer).save(folder / "saved-fwd.fif")
    space = mne.read_forward_solution(folder / "saved-fwd.fif")["src"]
    estimate = results.source_estimate(power)
    image = nibabel.as_closest_canonical(estimate.as_volume(space))
    assert cli("export", results.path, "--format", "nifti", "--to", "maps")[0] == 0
    exported = nibabel.load("maps/power_s01_coupled_beta.nii.gz")
    np.testing.assert_allclose(image.affine, exported.affine, atol=1e-3)
    expected = np.zeros(exported.shape)
    expected.flat[used] = exported.get_fdata().flat[used]
    np.testing.assert_allclose(image.get_fdata()[..., 0], expected, rtol=1e-6)
    epochs = results.epochs()
    inverse = mne.minimum_norm.make_inverse_operator(epochs.info, forward, results.whitening())
    found = mne.minimum_norm.apply_inverse(epochs.average(), inverse)
    assert isinstance(found, mne.VolSourceEstimate)
