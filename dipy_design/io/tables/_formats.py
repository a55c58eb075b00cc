"""The table formats, and how a file's name and content tell them apart."""

from pathlib import Path

from dipy_design.core._messages import logger
from dipy_design.io._files import refusal
from dipy_design.io._text import Text
from dipy_design.io.tables import _camino, _columns, _fsl, _ge, _siemens

#: Each format, and the name of its file when the user gives none.
FORMAT_FILES: dict[str, str] = {
    "fsl": "scheme.bval",
    "mrtrix": "scheme.b",
    "siemens": "scheme.dvs",
    "ge": "scheme.dat",
    "philips": "scheme.txt",
    "camino": "scheme.scheme",
    "mddmri": "scheme_xps.mat",
}
_SUFFIXES = {
    **{Path(name).suffix: format for format, name in FORMAT_FILES.items()},
    **dict.fromkeys(_fsl.SUFFIXES, "fsl"),
    ".scheme1": "camino",
}
_CURE = f"give the format, one of {', '.join(FORMAT_FILES)}"


def format_to_write(path: Path) -> str:
    """The format that an extension asks for."""
    if path.suffix.lower() not in _SUFFIXES:
        known = ", ".join(Path(name).suffix for name in FORMAT_FILES.values())
        raise refusal(path, f"has none of the extensions {known}; use one, or {_CURE}")
    return _SUFFIXES[path.suffix.lower()]


def is_matlab(path: Path, content: bytes) -> bool:
    return path.suffix.lower() == ".mat" or content.startswith(b"MATLAB ")


def refuse_method_file(path: Path, content: bytes) -> None:
    if b"##$PVM_" in content or content.startswith(b"##TITLE=Parameter List"):
        raise refusal(
            path,
            "is a parameter file of Bruker's ParaVision, such as method, and no table; "
            "convert the study with BrkRaw (brkraw tonii) or Bruker2nifti, which write "
            "the .bval and .bvec in the image's axes",
        )


def format_of_text(text: Text) -> str:
    """The format of a text file: by its header, else its extension, else its rows."""
    _siemens.refuse_bruker(text)
    for line in text.lines[:20]:
        if _siemens.COUNT.search(line.text):
            return "siemens"
    suffix = text.path.suffix.lower()
    # Files of every kind are called .txt or .dat.
    if suffix in _SUFFIXES and suffix not in (".txt", ".dat"):
        return _SUFFIXES[suffix]
    if any(_camino.VERSION.match(line.text) for line in text.titles):
        return "camino"
    if _columns.find_header(text):
        logger.info("%s: columns are read by their headings", text.path)
        return "mrtrix"
    body = text.body()
    if len(body) > 1 and _ge.COUNT.fullmatch(body[0].text) and len(body[1].words) > 2:
        return "ge"
    shape = text.numbers().shape
    if shape[1] != 4 and (1 in shape or 3 in shape):
        return "fsl"
    if shape == (1, 4) and _fsl.sibling(text.path, "bvec"):
        return "fsl"
    if 4 not in shape:
        raise text.error(f"is not laid out as any known gradient table; {_CURE}")
    # A heading of four words names the columns, and not a Philips scheme.
    named = any(len(line.words) != 4 for line in text.titles)
    philips = named or text.path.name.lower().startswith("dti_vectors")
    format = "philips" if philips else "mrtrix"
    logger.info("%s: rows of x y z b, read in the format %s", text.path, format)
    return format
