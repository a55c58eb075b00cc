"""Try an installation: fit DIPY's small scan by the command, and compare with DIPY.

It needs none of the test packages. Run it outside the clone's top folder.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from dipy.reconst.dki import DiffusionKurtosisModel

from dipy_design import _ext


def fitted(command, files, folder, *options):
    words = *command, *files, "none", "--out_dir", folder, "--force", *options
    subprocess.run([*map(str, words)], check=True)
    return nib.load(Path(folder, "fa.nii.gz")).get_fdata()


if __name__ == "__main__":
    # The arguments, if any, are the command as another processor must start it.
    command = sys.argv[1:] or [Path(sys.executable).with_name("dipy_fit_dki_ais")]
    dwi, bval, bvec = files = get_fnames(name="small_101D")
    b, vectors = read_bvals_bvecs(bval, bvec)
    data = nib.load(dwi).get_fdata()
    dipys = DiffusionKurtosisModel(gradient_table(b, bvecs=vectors)).fit(data).fa
    with tempfile.TemporaryDirectory() as folder:
        same = fitted(command, files, folder, "--fit_method", "WLS", "--no_report")
        usual = fitted(command, files, folder, "--denoise")
        assert Path(folder, "report.html").stat().st_size
    assert np.abs(same - dipys)[(data > 0).all(axis=3)].max() < 1e-4
    assert np.median(np.abs(usual - dipys)) < 0.05
    print(f"The {_ext.TARGET} kernels agree with DIPY")
