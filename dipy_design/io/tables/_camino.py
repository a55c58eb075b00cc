"""Camino's scheme files, of version BVECTOR or STEJSKALTANNER, in SI units."""

import re

import numpy as np
from dipy.core.gradients import WATER_GYROMAGNETIC_RATIO

from dipy_design.core._scheme import Scheme
from dipy_design.io._text import Text, encode, spell
from dipy_design.io.tables import _columns
from dipy_design.io.tables._rows import Rows, check_range

VERSION = re.compile(r"""["']?version\s*:[\s,;"']*(\w+)""", re.IGNORECASE)
_NUMBERED = {"0": "BVECTOR", "1": "STEJSKALTANNER"}


def read(text: Text) -> Rows:
    versions = [m[1].upper() for line in text.titles if (m := VERSION.match(line.text))]
    versions = [_NUMBERED.get(version, version) for version in versions]
    if versions == ["BVECTOR"]:
        return _columns.read(text)
    if versions != ["STEJSKALTANNER"]:
        found = f"version {', '.join(versions)[:40]}" if versions else "no version"
        raise text.error(
            f"states {found}; start a Camino scheme with VERSION: BVECTOR or "
            "VERSION: STEJSKALTANNER"
        )
    table = text.numbers(width=7)
    strength, separation, duration = table[:, 3:6].T
    possible = (strength >= 0) & (duration >= 0) & (separation >= duration)
    if not possible.all():
        raise text.error(
            f"volume {np.argmin(possible)} (counting from 0) has an impossible pulse; "
            "give x y z G DELTA delta TE, in T/m and seconds"
        )
    q = WATER_GYROMAGNETIC_RATIO * duration * strength
    b = 1e-6 * q**2 * (separation - duration / 3)
    check_range(text.path, b)
    return Rows(b, table[:, :3], echo_times=table[:, 6])


def write(scheme: Scheme) -> bytes:
    table = np.column_stack([scheme.directions, scheme.b * 1e9])
    return encode(["VERSION: BVECTOR", *map(spell, table)])
