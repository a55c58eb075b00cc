"""``dipy_design_convert``."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated

from dipy_design.core._messages import logger
from dipy_design.io import write_table
from dipy_design.io._outputs import staged
from dipy_design.io.images._mif import is_mif
from dipy_design.io.tables._export import console_notes, render
from dipy_design.io.tables._tables import load_table
from dipy_design.workflows._flow import Flow, noting_warnings, warn_all
from dipy_design.workflows._options import BVEC_AXES_HELP, KEEP_B, File, Options, takes

_CONSOLES = ("siemens", "ge")


@dataclass
class ConvertOptions(Options):
    source: Annotated[File, "The table to read; for FSL, the .bval."]
    target: Annotated[
        File,
        "The table to write. Its extension gives the format: .bval (FSL), .b (MRtrix), "
        ".dvs (Siemens), .dat (GE), .txt (Philips), .scheme (Camino), .mat (md-dmri).",
    ]
    _: KW_ONLY
    bvec: Annotated[
        File | None, "FSL's vectors, if they are not the .bvec beside the source."
    ] = None
    bdeltas: Annotated[
        File | None,
        "The b-tensor shapes: a file, or LTE, PTE, STE or a number for all.",
    ] = None
    b_max: Annotated[
        float | None,
        "The console's b in s/mm², for a Siemens or GE file, read or written.",
    ] = None
    n_volumes: Annotated[
        int | None, "The number of volumes; it chooses a Siemens set or a GE block."
    ] = None
    shells: Annotated[
        Sequence[float] | None,
        "Each shell's b in s/mm², for a source with rows of shell number, x, y, z.",
    ] = None
    keep_b: Annotated[bool, KEEP_B] = False
    image: Annotated[
        File | None, "The scan, whose axes relate MRtrix's vectors to FSL's."
    ] = None
    bvec_axes: Annotated[str, BVEC_AXES_HELP + " It matters only with --image."] = (
        "auto"
    )
    source_format: Annotated[
        str | None, "The source's format, if it is not recognised."
    ] = None
    target_format: Annotated[
        str | None, "The target's format, if its extension does not tell."
    ] = None
    out_dir: Annotated[File, "The folder in which the target lies."] = ""


class ConvertFlow(Flow):
    """The workflow of ``dipy_design_convert``."""

    command = "dipy_design_convert"

    @takes(ConvertOptions)
    def run(self, options: ConvertOptions) -> list[Path]:
        """Convert a gradient table to another format.

        A scanner gets one file for each b-tensor shape, and what to enter at its
        console is printed.
        """
        path = Path(options.out_dir, options.target)
        b_max, image, axes = options.b_max, options.image, options.bvec_axes
        if image is None and is_mif(Path(options.source)):
            image = options.source
        with noting_warnings():
            table = load_table(
                options.source,
                options.bvec,
                bdelta=options.bdeltas,
                format=options.source_format,
                b_max=b_max,
                n_volumes=options.n_volumes,
                image=image,
                keep_b=options.keep_b,
                shells=options.shells,
                bvec_axes=axes,
            )
            gtab = table.plain()
            export = render(gtab, path, options.target_format, b_max, image, axes)
            if table.format not in _CONSOLES and export.format not in _CONSOLES:
                warn_all(options.no_effect("without a Siemens or GE file", "b_max"))
            names = [file.name for file in export.files]
            # Writing an FSL table also removes the shapes of an earlier one.
            if export.format == "fsl":
                names.append(path.with_suffix(".bdelta").name)
            with staged(path.parent, force=self._force_overwrite, expected=names):
                written = write_table(
                    gtab,
                    path,
                    format=export.format,
                    b_max=b_max,
                    image=image,
                    bvec_axes=axes,
                )
        self.last_generated_outputs = [str(file) for file in written]
        logger.info(
            "Wrote %d volumes to %s", len(gtab.bvals), ", ".join(map(str, written))
        )
        for line in console_notes(gtab, export.format, b_max):
            logger.info("%s", line)
        return written
