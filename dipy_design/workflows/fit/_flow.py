"""One subject of a fit command: the library's four calls, and the page."""

import time
import warnings
from importlib import import_module
from typing import Any, ClassVar, TypeVar

import numpy as np

from dipy_design import io, preprocess
from dipy_design.core._messages import counted, logger
from dipy_design.core._scan import Scan
from dipy_design.io._files import replacing
from dipy_design.io._save_maps import Place
from dipy_design.io.images._nifti import Nifti
from dipy_design.io.images._read_ahead import ReadAhead
from dipy_design.reconst._maps import maps_of
from dipy_design.reconst._regions import as_labels
from dipy_design.viz.figures._maps import plot_maps
from dipy_design.viz.pages._fit_report import fit_report
from dipy_design.workflows._flow import write_page
from dipy_design.workflows.cohort._subjects import warn_of_other_subjects
from dipy_design.workflows.fit._options import FitOptions
from dipy_design.workflows.fit._subjects import SubjectsFlow

_Options = TypeVar("_Options", bound=FitOptions)
#: In s/mm²; a shell may exceed it by its jitter.
_HIGHEST_B = 3000


class FitFlow(SubjectsFlow[_Options]):
    """A flow that checks and fits each subject, and writes its maps."""

    #: The class of its options.
    _options_class: ClassVar[type[FitOptions]]
    #: The maps that the PNG shows.
    pictured: ClassVar[tuple[str, ...]]
    #: Its model's name in `reconst`.
    model_name: ClassVar[str]
    #: Whether the model needs the high b of kurtosis.
    kurtosis: ClassVar[bool] = True
    #: The image, if the command line has begun to read it.
    _read_ahead: ReadAhead | None = None

    def _model(self, scan: Scan, files: dict[str, str], options: _Options) -> Any:
        """The model, which refuses a table that does not determine it."""
        raise NotImplementedError

    def _fit_arguments(self, scan: Scan, files: dict[str, str]) -> dict[str, Any]:
        """What ``model.fit`` takes beside the scan."""
        return {}

    def _fit_into(
        self,
        place: Place,
        files: dict[str, str],
        options: _Options,
        recorded: dict[str, Any],
        notes: list[str],
    ) -> dict[str, Any]:
        if not options.no_report:  # now, while the image is still being inflated
            import_module("matplotlib.figure")
        (dwi, bval, bvec, bdeltas), *more = options.all_series(files)
        scan = io.load_scan(
            self._read_ahead or dwi,
            bval,
            bvec,
            files.get("mask_files"),
            bdeltas=bdeltas,
            series=more,
            masked=not getattr(options, "repair_dark", False),
            **options.arguments("keep_b", "b0_threshold", "bvec_axes"),
        )
        # The volumes are chosen first, so that a table is refused before the checks.
        scan = preprocess.select_volumes(scan, **options.arguments("b_max", "exclude"))
        model = self._model(scan, files, options)
        arguments = self._fit_arguments(scan, files)
        times = options.arguments("te", "t2_tissue", "t2_water")
        maps = options.chosen(maps_of(model, **times))
        regions = as_labels(scan, files["regions"]) if "regions" in files else None
        warn_of_other_subjects(files)
        steps = options.for_prepare()
        for name in {"grad_dev", "eddy_outliers", "noise_map"} & files.keys():
            steps[name] = files[name]
        started = time.perf_counter()
        scan = preprocess.prepare(scan, kurtosis=self.kurtosis, **steps)
        prepared = time.perf_counter()
        fit = model.fit(scan, **arguments)
        figures = io.save_maps(
            fit,
            scan,
            place,
            save_metrics=list(maps),
            regions=regions,
            **options.arguments("npeaks", "extract_pam_values", "tensor_format"),
            **times,
        )
        seconds = time.perf_counter() - prepared
        _log_summary(figures["voxels"], seconds)
        if not options.no_report:
            run = {"title": self.command, "options": recorded, "cites": self.cites}
            shown = [stem for stem in self.pictured if stem in maps]
            _write_page(place, fit, scan, shown, figures, notes=notes, **run)
        return figures | {
            "check_seconds": round(prepared - started, 3),
            "fit_seconds": round(seconds, 3),
        }


def warn_of_high_b(scan: Scan) -> None:
    if (b_max := scan.gtab.bvals.max()) > 1.03 * _HIGHEST_B:
        warnings.warn(
            f"the table reaches b = {b_max:.0f} s/mm², and in living tissue DKI is "
            f"biased above {_HIGHEST_B}; all volumes are used, unless --b_max is set",
            stacklevel=2,
        )


def _log_summary(voxels: dict[str, int], seconds: float) -> None:
    flagged = ", ".join(
        f"{counted(count, 'voxel')} as {flag.upper()}"
        for flag, count in voxels.items()
        if count and flag != "in_mask"
    )
    summary = f"Fitted {counted(voxels['in_mask'], 'voxel')} in {seconds:.1f} s"
    logger.info("%s", summary + (flagged and f"; flagged {flagged}"))


def _write_page(
    place: Place, fit: Any, scan: Scan, shown: list[str], figures: Any, **run: Any
) -> None:
    """maps.png, of the maps that have been written, and report.html."""

    def read(stem: str) -> np.ndarray:
        image = np.array(Nifti.open(place(f"{stem}.nii.gz")).read())
        return image if image.shape[3] > 1 else image[..., 0]

    maps = {stem: read(stem) for stem in shown or ["status"]}
    figure = plot_maps(maps, scan.mask, affine=scan.affine)
    with replacing(place("maps.png")) as file:
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
    text = fit_report(fit, scan, maps, place("maps.png").read_bytes(), figures, **run)
    write_page(place("report.html").parent, text, place("report.html").name)
