"""A BIDS derivative as QSIRecon writes it: names, sidecars and its description."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dipy_design import __version__
from dipy_design.io._entities import BidsFile
from dipy_design.io._files import write_files, writing
from dipy_design.io._outputs import REPORT
from dipy_design.io._save_maps import Place
from dipy_design.io.images._nifti import Nifti
from dipy_design.viz._labels import METRICS
from dipy_design.workflows.cohort._naming import Naming

_DIFFUSIVITY, _SIGNAL, _NONE = "mm^2/s", "arbitrary", "1"
#: What each map holds, by its stem, and its unit.
_MAPS = {
    **{name: (meaning, _NONE) for name, (_, meaning) in METRICS.items()},
    **{name: (METRICS[name][1], _DIFFUSIVITY) for name in ("md", "ad", "rd", "msd")},
    "ga": ("geodesic anisotropy", _NONE),
    "linearity": ("linearity of the diffusion tensor, over its trace", _NONE),
    "planarity": ("planarity of the diffusion tensor, over its trace", _NONE),
    "sphericity": ("sphericity of the diffusion tensor, over its trace", _NONE),
    "mode": ("mode of the diffusion tensor", _NONE),
    "rgb": ("FA times the principal axis, from 0 to 255", _NONE),
    "evals": ("eigenvalues of the diffusion tensor, falling", _DIFFUSIVITY),
    "evecs": ("eigenvectors, as columns, in the axes of the .bvec", _NONE),
    "dti_tensors": ("D as xx xy xz yy yz zz, in the axes of the .bvec", _DIFFUSIVITY),
    "dki_tensors": ("W in DIPY's order, in the axes of the .bvec", _NONE),
    "awf": ("axonal water fraction", _NONE),
    "tortuosity": ("tortuosity outside the axons", _NONE),
    "axonal_diffusivity": ("trace of the tensor inside the axons", _DIFFUSIVITY),
    "hindered_ad": ("axial diffusivity outside the axons", _DIFFUSIVITY),
    "hindered_rd": ("radial diffusivity outside the axons", _DIFFUSIVITY),
    "adc": ("diffusivity along each of the Directions", _DIFFUSIVITY),
    "akc": ("kurtosis along each of the Directions", _NONE),
    "profile": ("diffusivity along each of the Directions", _DIFFUSIVITY),
    "hot_tensors": ("the tensor's Elements, in the axes of the .bvec", _DIFFUSIVITY),
    "k_mu": ("microscopic kurtosis", _NONE),
    "c_md": ("normalised variance of the tensors' size", _NONE),
    "qti_params": ("log S0, D and C in DIPY's order", "1, mm^2/s and mm^4/s^2"),
    "volume_fraction": ("free water's fraction of the volume", _NONE),
    "p_value": ("p-value of the absence of free water", _NONE),
    "condition": ("condition number of the Fisher matrix", _NONE),
    "r_hat": ("split R-hat of the Markov chain", _NONE),
    "s0": ("fitted signal at b=0", _SIGNAL),
    "denoised": ("denoised signal", _SIGNAL),
    "sigma": ("noise level", _SIGNAL),
    "status": ("sum of the flags of dipy_design.core.Status", _NONE),
    "n_outliers": ("number of samples left out as outliers", _NONE),
    "b0_factors": ("factor on the b=0 samples, against ringing", _NONE),
}
#: How the maps that depend on the axes hold them, in the words of BEP016.
_ORIENTED = {
    "rgb": "dec",
    "evecs": "unit3vector",
    "evals": "scalar",
    "qti_params": "param",
    **dict.fromkeys(("dti_tensors", "dki_tensors", "hot_tensors"), "tensor"),
    **dict.fromkeys(("adc", "akc", "profile"), "amplitudes"),
}
#: QSIRecon's words for the maps of tract integrity, whose model it calls dkimicro.
_MICRO = {
    "awf": "awf",
    "tortuosity": "tortuosity",
    "axonal_diffusivity": "axonald",
    "hindered_ad": "ade",
    "hindered_rd": "rde",
}
#: A JSON file that had the page's name would be taken for its sidecar.
_OTHER_FILES = {REPORT: "provenance.json"}
#: Options that say nothing of the method.
_INCIDENTAL = (
    *("out_dir", "num_threads", "scheduler", "save_metrics"),
    *("npeaks", "extract_pam_values"),
)
_SOURCES = ("input_files", "bvalues_files", "bvectors_files", "mask_files", "bdeltas")
_LINK = "preprocessed"
_IGNORED = (
    *("logs", "group_*", "*_provenance.json", "*_report.html", "*_maps.png"),
    *("*.pam5", "*_corrected.bvec", "*_dwimap.*"),
)


@dataclass(frozen=True, kw_only=True)
class BidsNaming(Naming):
    """``<prefix>model-<model>_param-<map>_dwimap.nii.gz``, for a scan in `source`."""

    model: str
    source: Path

    def __call__(self, usual: str) -> str:
        model, stem = self.model.replace("_", ""), usual.removesuffix(".nii.gz")
        if usual.startswith("denoised."):  # the image and its table share their stem
            ending = usual.removeprefix("denoised")
            return f"{self.prefix}model-{model}_param-denoised_dwimap{ending}"
        if stem == usual:
            return f"{self.prefix}model-{model}_{_OTHER_FILES.get(usual, usual)}"
        if stem in _MICRO and model == "dki":
            model = "dkimicro"
        param = _MICRO.get(stem, stem.replace("_", ""))
        return f"{self.prefix}model-{model}_param-{param}_dwimap.nii.gz"

    def stems(self, files: list[str]) -> list[str]:
        """The stems of the maps among a report's `files`."""
        known = [*_MAPS, *(f"{stem}_std" for stem in METRICS)]
        return [stem for stem in known if self(f"{stem}.nii.gz") in files]

    def add_sidecars(self, place: Place, report: Mapping[str, Any]) -> None:
        options = report["options"]
        inputs = [*_SOURCES, *(x for x in options if x.startswith("series_"))]
        sources = [
            f"bids:{_LINK}:{Path(os.path.relpath(path, self.source)).as_posix()}"
            for name in inputs
            if os.path.exists(path := options.get(name) or "")
        ]
        shared = {
            "Model": {
                "Name": self.model,
                "Method": options["fit_method"],
                "Parameters": {
                    name: value
                    for name, value in options.items()
                    if name not in (*_INCIDENTAL, *inputs) and value is not None
                },
                "References": report["cite"],
            },
            "Sources": sources,
            "SkullStripped": True,
            **_geometry(options["input_files"], sources[0]),
        }
        for stem in self.stems(os.listdir(place(REPORT).parent)):
            meaning, unit = self._describe(stem)
            if _is_mrtrix(stem, report):
                meaning = f"{meaning[0]} in MRtrix3's order, in the scanner's axes"
            content = {"Description": meaning, "Units": unit, **shared}
            for key in ("Directions", "Elements"):
                if key in meaning:
                    content[key] = [*report[key.lower()]]
            if stem in _ORIENTED:
                content["OrientationEncoding"] = _orientation(stem, report)
            image = place(f"{stem}.nii.gz")
            sidecar = image.with_name(image.name.removesuffix(".nii.gz") + ".json")
            write_files({sidecar: _json(content)})

    def _describe(self, stem: str) -> tuple[str, str]:
        metric = stem.removesuffix("_std")
        meaning, unit = _MAPS[metric]
        if (metric, self.model) == ("ga", "hot"):
            meaning = METRICS["ga"][1]
        meaning = ("standard deviation of the " if metric != stem else "") + meaning
        return meaning[0].upper() + meaning[1:], unit


def _geometry(image: str, uri: str) -> dict[str, Any]:
    """The fields that a name's space- and res- call for."""
    entities, found = BidsFile.of(Path(image)).entities, {}
    if "space" in entities:
        found["SpatialReference"] = uri
    if "res" in entities:
        sizes = np.linalg.norm(Nifti.open(image).affine[:3, :3], axis=0)
        found["Resolution"] = " x ".join(f"{size:.4g}" for size in sizes) + " mm"
    return found


def _is_mrtrix(stem: str, report: Mapping[str, Any]) -> bool:
    wanted = report["options"].get("tensor_format") == "mrtrix"
    return wanted and stem in ("dti_tensors", "dki_tensors")


def _orientation(stem: str, report: Mapping[str, Any]) -> dict[str, Any]:
    axes = "bvec" if report["bvec_axes"] == "fsl" else "ijk"
    axes = "xyz" if stem == "rgb" or _is_mrtrix(stem, report) else axes
    found = {"EncodingAxis": 3, "Reference": axes, "Type": _ORIENTED[stem]}
    if found["Type"] == "tensor":
        ranks = {"dti_tensors": 2, "dki_tensors": 4}
        found["TensorRank"] = ranks.get(stem) or report["options"]["order"]
    if found["Type"] == "amplitudes":
        found["AmplitudesDirections"] = [*report["directions"]]
    return found


def describe_dataset(out_dir: Path, source: Path) -> None:
    """Make `out_dir` a derivative of `source`, unless it is one already."""
    path, link = out_dir / "dataset_description.json", source.resolve().as_uri()
    if path.exists():
        return _check_ours(out_dir)
    description = {
        "Name": "dipy_design fits",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "dipy_design", "Version": __version__}],
        "SourceDatasets": [{"URL": link}],
        "DatasetLinks": {_LINK: link},
    }
    contents = {path: _json(description)}
    if not (out_dir / ".bidsignore").exists():
        contents[out_dir / ".bidsignore"] = "\n".join([*_IGNORED, ""]).encode()
    with writing(out_dir):
        out_dir.mkdir(parents=True, exist_ok=True)
    write_files(contents)


def _check_ours(out_dir: Path) -> None:
    """Refuse to write into another program's dataset."""
    path = out_dir / "dataset_description.json"
    try:
        ours = json.loads(path.read_bytes())["GeneratedBy"][0]["Name"] == "dipy_design"
    except (ValueError, LookupError, TypeError):
        ours = False
    if not ours:
        raise FileExistsError(
            f"{out_dir} holds another program's dataset; give a new folder, "
            "such as derivatives/dipy_design"
        )


def _json(content: Mapping[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, default=lambda x: x.tolist()) + "\n").encode()
