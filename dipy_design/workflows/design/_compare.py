"""--compare: more protocols, each of which may have its own SNR and echo time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

from dipy_design.core._scheme import Scheme
from dipy_design.core._validation import positive
from dipy_design.design import Scanner
from dipy_design.design._study import Study
from dipy_design.workflows._options import File
from dipy_design.workflows.design._options import StudyOptions
from dipy_design.workflows.design._protocols import COMPARE_OPTION


@dataclass(kw_only=True)
class CompareOptions(StudyOptions):
    compare: Annotated[Sequence[File] | None, COMPARE_OPTION] = None
    compare_snr: Annotated[
        Sequence[float] | None,
        "The SNR of each protocol of --compare, as measured at its own site.",
    ] = None
    compare_te: Annotated[
        Sequence[float] | None,
        "The echo time of each, in ms. Without --compare_snr it sets their SNR.",
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("compare_snr", "compare_te"):
            for value in getattr(self, name) or ():
                positive(name, value)
        known = self.echo_times or self.compare_snr or getattr(self, "te", None)
        if self.compare_te and not known:
            ways = "--te or --echo_times" if hasattr(self, "te") else "--echo_times"
            raise ValueError(f"--compare_te needs the TE at which --snr holds: {ways}")

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if self.n_trials == 0 and not self.pilot:
            yield from self.no_effect("with --n_trials 0", "rician")

    def check_sites(self, count: int) -> None:
        """Refuse SNRs or echo times that are not one for each compared protocol."""
        for name in ("compare_snr", "compare_te"):
            if len(given := getattr(self, name) or ()) not in (0, count):
                raise ValueError(
                    f"--{name} takes one value for each protocol of --compare, so "
                    f"{count}, not {len(given)}"
                )

    def scanner_of_rivals(self) -> Scanner:
        """That whose echo times must serve the compared protocols."""
        return Scanner() if self.compare_snr or self.compare_te else self.scanner()

    def sites(self, study: Study, schemes: Mapping[str, Scheme]) -> dict[str, Study]:
        """The study of each compared protocol that has its own."""
        unset = [None] * len(schemes)
        levels, times = self.compare_snr or unset, self.compare_te or unset
        return {
            name: study.at_site(scheme, snr, te)
            for (name, scheme), snr, te in zip(
                schemes.items(), levels, times, strict=True
            )
            if snr or te
        }
