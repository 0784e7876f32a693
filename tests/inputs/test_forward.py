import mne
import numpy as np
import pytest

from hpcconn.anatomy.forward import leadfields, three_layers
from hpcconn.anatomy.templates import cortex
from hpcconn.recordings.signal_space import header_bytes, read_header_bytes
from hpcconn.simulation.study import head_position, write_head


def assert_equals_mne(info, kind, folder):
    rng = np.random.default_rng(0)
    trans = leadfields.read_trans(cortex.built_in_file("trans"))
    skull = cortex.read_surface(cortex.built_in_file("inner_skull-bem"))
    cortex.write_surface(folder / "s/bem/inner_skull.surf", *skull)
    bem = mne.make_bem_solution(mne.make_bem_model("s", 2, (0.3,), folder))
    positions, normals = rng.uniform(-0.08, 0.08, (150, 3)), np.tile([0, 0, 1.0], (150, 1))
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    compensated = bool(info.compensation_grade)
    expected = mne.make_forward_solution(
        info, trans, space, bem, eeg=False, ignore_ref=not compensated
    )

    channels = [info["ch_names"][i] for i in mne.pick_types(info, meg=kind, ref_meg=False)][::-1]
    stored = read_header_bytes(header_bytes(info))
    model = leadfields.compute_forward(
        stored, channels, trans, leadfields.head_model(skull, "ico2"), positions, normals
    )
    np.testing.assert_array_equal(model.sources, expected["src"][0]["vertno"])
    assert 20 < len(model.sources) < 100
    gain = expected["sol"]["data"][[expected["sol"]["row_names"].index(name) for name in channels]]
    gain = gain.T.reshape(model.leadfield.shape)
    error = np.linalg.norm(model.leadfield - gain, axis=(1, 2)) / np.linalg.norm(gain, axis=(1, 2))
    assert error.max() < 2e-6
    np.testing.assert_allclose(model.position, expected["source_rr"], atol=1e-8)


@pytest.mark.parametrize("kind", ["grad", "mag"])
def test_lead_field_equals_mne(kind, tmp_path):
    info = mne.channels.read_meg_canonical_info("neuromag")
    info["dev_head_t"] = head_position(np.random.default_rng(0))
    assert_equals_mne(info, kind, tmp_path)


@pytest.mark.parametrize(("vendor", "grade"), [("ctf", 0), ("ctf", 3), ("kit", None)])
def test_lead_field_of_other_systems_equals_mne(vendor, grade, data, tmp_path):
    raw = mne.io.read_raw_fif(data / f"vendors/{vendor}_raw.fif")
    if grade is not None:
        raw.apply_gradient_compensation(grade)
    else:  # this file has no head position
        raw.info["dev_head_t"]["trans"][:3, 3] = [0, 0.02, 0.06]
    assert_equals_mne(raw.info, "mag", tmp_path)


def test_morphed_vertices_are_those_of_mne_in_template_order(tmp_path):
    rng = np.random.default_rng(1)
    write_head(tmp_path / "s", rng)
    surfaces = cortex.template_surfaces(None)
    for side, hemisphere in enumerate(cortex.HEMISPHERES):
        for name in ("white", "sphere", "sphere.reg"):
            path = (surfaces.white if name == "white" else surfaces.sphere)[side]
            cortex.write_surface(
                tmp_path / f"t/surf/{hemisphere}.{name}", *cortex.read_surface(path)
            )
        # Crowd the subject's vertices to one side, so that sources compete for them on the other.
        path = tmp_path / f"s/surf/{hemisphere}.sphere.reg"
        points, triangles = cortex.read_surface(path)
        points += [0.01, 0.02, 0.045]
        cortex.write_surface(
            path, 0.1 * points / np.linalg.norm(points, axis=1)[:, None], triangles
        )
    template = mne.setup_source_space("t", "ico4", subjects_dir=tmp_path, add_dist=False)
    morphed = mne.morph_source_spaces(template, "s", subjects_dir=tmp_path)

    grid, head = cortex.template_grid(surfaces, "ico4"), cortex.head_files(tmp_path / "s")
    vertex = cortex.morphed_vertices(grid["hemi"], grid["sphere"], head.registered_sphere)
    np.testing.assert_array_equal(
        vertex[grid["triangles"]], np.vstack([s["use_tris"] for s in morphed])
    )
    normals = cortex.source_geometry(grid["hemi"], vertex, head.white)[1]
    np.testing.assert_allclose(normals[:2562], morphed[0]["nn"][vertex[:2562]], atol=1e-6)


def test_a_finer_skull_is_coarsened_as_by_mne(tmp_path):
    vertices, triangles = cortex.read_surface(cortex.built_in_file("inner_skull-bem"))
    cortex.write_surface(tmp_path / "s/bem/inner_skull.surf", vertices, triangles)
    [expected] = mne.make_bem_model("s", 2, (0.3,), tmp_path)
    found = leadfields.head_model((vertices, triangles), "ico2")
    np.testing.assert_array_equal(found[0], expected["rr"])
    np.testing.assert_array_equal(found[1], expected["tris"])
    with pytest.raises(RuntimeError, match="not in the order"):
        leadfields.head_model((vertices, triangles[::-1]), "ico2")


@pytest.mark.parametrize("conductivity", [(0.3, 0.006, 0.4), (0.33, 0.1, 0.2)])
def test_three_layers_equal_mne_with_and_without_an_isolated_brain(conductivity):
    rng = np.random.default_rng(0)
    trans = leadfields.read_trans(cortex.built_in_file("trans"))
    skull = leadfields.head_model(cortex.read_surface(cortex.head_files(None).inner_skull), "ico2")
    layers = [(size * skull[0], skull[1]) for size in (1, 1.08, 1.17)]
    model = three_layers.checked_model(layers, "ico2", conductivity)
    electrodes = mne.transforms.apply_trans(
        trans, layers[2][0][::5] + rng.normal(0, 0.004, (33, 3))
    )
    positions = rng.uniform(-0.08, 0.08, (100, 3))

    places = {str(number): place for number, place in enumerate(electrodes)}
    info = mne.create_info(list(places), 1.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), verbose="error")
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": positions})
    expected = mne.make_forward_solution(info, trans, space, mne.make_bem_solution(model))

    solved = three_layers.solve(model)
    assert solved["solution"].shape == (162, 3 * 162)
    sources, fields = three_layers.electrode_leadfield(
        solved, electrodes, trans["trans"], positions
    )
    np.testing.assert_array_equal(sources, expected["src"][0]["vertno"])
    gain = expected["sol"]["data"].T.reshape(fields.shape)
    error = np.linalg.norm(fields - gain, axis=(1, 2)) / np.linalg.norm(gain, axis=(1, 2))
    assert error.max() < 1e-5
