"""The formats, each a module of this package with `files(request) -> Iterable[File]`."""

FORMATS = {
    "tsv": "tsv",
    "csv": "long_table",
    "stc": "stc",
    "mne-connectivity": "netcdf",
    "conpy": "conpy",
    "cifti": "cifti",
    "nifti": "nifti",
    "zarr": "labelled_store",
}
