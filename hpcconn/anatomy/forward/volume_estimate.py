"""A map on the template's whole volume grid, which can be drawn with any subject's source space."""

from typing import Any

import mne
import numpy as np


class WholeGridEstimate(mne.VolSourceEstimate):
    def as_volume(self, src: mne.SourceSpaces, *args: Any, **options: Any) -> Any:
        """As in MNE, for the sources that `src` has.

        MNE fills the voxels in turn and ignores their numbers, so one source outside a subject's
        skull would shift all the values after it.
        """
        used = np.isin(self.vertices[0], src[0]["vertno"])
        part = mne.VolSourceEstimate(
            self.data[used], [self.vertices[0][used]], self.tmin, self.tstep, self.subject
        )
        return part.as_volume(src, *args, **options)
