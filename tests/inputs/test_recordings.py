import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcconn.config.preprocessing import EpochsSettings
from hpcconn.errors import InputError
from hpcconn.recordings.events.events import annotated_spans, read_events, tabled_spans
from hpcconn.recordings.raw import Run, later_files, open_raw, open_run, without_later_parts

SFREQ = 1000.0


def small_raw(seconds=4, triggers=(), first_samp=500):
    names = ["MEG 0113", "MEG 0112", "EEG 061", "STI101"]
    info = mne.create_info(names, SFREQ, ["grad", "grad", "eeg", "stim"])
    data = np.zeros((4, int(seconds * SFREQ)))
    for start, length, code in triggers:
        data[3, start : start + length] = code
    return mne.io.RawArray(data, info, first_samp=first_samp)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "a_raw.fif"
    small_raw().save(path)
    return path


@given(st.floats(0, 1))
def test_a_file_cut_anywhere_is_refused(saved, fraction):
    content = saved.read_bytes()
    cut = saved.with_name("cut_raw.fif")
    cut.write_bytes(content[: int(fraction * (len(content) - 100))])
    with pytest.raises(InputError, match=r"cut_raw\.fif.*(empty|truncated)"):
        open_raw(cut)


def test_files_that_are_not_there_yet_are_named(tmp_path, saved):
    (tmp_path / "link.fif").symlink_to("../.git/annex/objects/x")
    (tmp_path / "pointer.fif").write_text("version https://git-lfs.github.com/spec/v1\n")
    (tmp_path / "zeros.fif").write_bytes(saved.read_bytes()[:20000] + bytes(50000))
    (tmp_path / "run.ds").mkdir()
    (tmp_path / "notes.txt").write_text("hello")
    for name, cause in [
        ("link.fif", "datalad get"),
        ("pointer.fif", "not downloaded"),
        ("zeros.fif", "truncated"),
        ("run.ds", "empty folder"),
        ("notes.txt", "not a recording"),
        ("absent.fif", "does not exist"),
    ]:
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            open_raw(tmp_path / name)


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
def test_a_split_file_is_one_run(tmp_path, naming):
    parts = small_raw(150).save(tmp_path / "a_meg.fif", split_size="2MB", split_naming=naming)
    assert len(parts) > 1
    small_raw().save(tmp_path / "b.fif")
    small_raw().save(tmp_path / "b-1.fif")  # a run of its own, whatever its name suggests
    first, *others = without_later_parts(sorted(tmp_path.iterdir()))
    assert first == parts[0] and len(others) == 2
    assert open_raw(first).n_times == 150_000
    assert list(later_files(first)) == parts[1:]
    parts[-1].unlink()
    with pytest.raises(InputError, match=parts[-1].name):
        open_raw(first)


def test_a_channels_table_marks_and_types_channels(tmp_path, saved):
    table = tmp_path / "channels.tsv"
    table.write_text("Name;Type;Status\nMEG0113;MEGGRAD;BAD\nEEG061;VEOG;n/a\n", "utf-16")
    raw = open_run(Run(path=saved, channels=table))
    assert raw.info["bads"] == ["MEG 0113"]
    assert raw.get_channel_types()[2] == "eog"
    raw = open_run(Run(path=saved, channels=table), ecg="eeg061")
    assert raw.get_channel_types()[2] == "ecg"
    with pytest.raises(InputError, match="Did you mean 'EEG 061'"):
        open_run(Run(path=saved), eog=["EEG 062"])


def events_of(raw, table=None, wanted=(), original=None, **settings):
    recording = Run(path="x.fif", events=table, original=original)
    found = read_events(recording, raw, EpochsSettings(**settings), wanted)
    return [(round(t, 6), name) for t, name in zip(found.onsets, found.names, strict=True)]


def test_triggers_are_masked_delayed_and_named():
    # A one-sample pulse, a code whose bits switch in two steps, and one under a button press.
    raw = small_raw(
        triggers=[(1000, 1, 5), (2000, 1, 1), (2001, 9, 13), (2900, 300, 4096), (3000, 10, 4101)]
    )
    assert events_of(raw, trigger_mask=255) == [(1, "5"), (2, "13"), (3, "5")]
    named = events_of(raw, trigger_mask=255, trigger_delay=0.0345, trigger_codes={"Famous": [5]})
    assert named == [(1.0345, "Famous"), (3.0345, "Famous")]


def test_the_delay_leaves_tables_and_annotations_alone(tmp_path):
    raw = small_raw(triggers=[(1000, 10, 5)])
    raw.set_annotations(mne.Annotations([1.5, 2], [0, 0.5], ["go", "BAD_move"]))
    assert events_of(raw, trigger_delay=0.1) == [(1.5, "go")]
    assert events_of(raw, wanted=["5"], trigger_delay=0.1) == [(1.1, "5")]
    table = tmp_path / "events.tsv"
    table.write_text(
        "onset;duration;trial_type;Code\r\n1,250;0;a;5.0\r\n\r\n0,5;n/a;n/a;6\r\n3;1;BAD_jump;\r\n"
    )
    assert events_of(raw, table, trigger_delay=0.1) == [(1.25, "a")]
    assert events_of(raw, table, column="code") == [(0.5, "6"), (1.25, "5")]
    assert annotated_spans(raw) == [(2, 2.5)]
    assert tabled_spans(Run(path="x", events=table), raw) == [(3, 4)]


def test_a_table_with_the_wrong_column_or_unit_is_explained(tmp_path):
    table = tmp_path / "events.tsv"
    table.write_text("onset\tstim_type\n1500\tFamous\n")
    with pytest.raises(InputError, match='column to "stim_type"'):
        events_of(small_raw(), table, ["Famous"])
    with pytest.raises(InputError, match="in seconds"):
        events_of(small_raw(), table, column="stim_type")


def test_events_follow_a_derivative_that_starts_later(tmp_path, saved):
    table = tmp_path / "events.tsv"
    table.write_text("onset\ttrial_type\n2.5\ta\n")
    assert events_of(small_raw().crop(1), table, original=saved) == [(1.5, "a")]
    assert events_of(small_raw(first_samp=0), table, original=saved) == [(2.5, "a")]
    small_raw(3, first_samp=0).save(tmp_path / "other_raw.fif")
    with pytest.raises(InputError, match="not a stretch"):
        events_of(open_raw(tmp_path / "other_raw.fif"), table, original=saved)
