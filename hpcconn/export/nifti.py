"""Maps on a volume grid as NIfTI images, in the space of the template's MRI."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from hpcconn import outputs as out
from hpcconn.errors import InputError
from hpcconn.export.contents import contents
from hpcconn.export.items import File, Request, SourceMap
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults


def _write(results: SharedResults, read: Callable[[], np.ndarray], path: Path) -> None:
    template = reader(results).read(out.TEMPLATE)
    voxels = np.full(template["shape"], np.nan, np.float32)
    voxels.flat[template["vertex"]] = read()
    image = nibabel.Nifti1Image(voxels, template["affine"])
    image.set_qform(template["affine"], "aligned")
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)


def files(request: Request) -> Iterator[File]:
    results = request.results
    if not results.is_volume:
        raise InputError(
            "NIfTI needs a volume grid, and these sources lie on the cortex. Choose a surface "
            "format, or set anatomy.volume_spacing and run again."
        )
    for item in contents(request, SourceMap):
        yield File(item.name, ".nii.gz", partial(_write, results, item.read))
