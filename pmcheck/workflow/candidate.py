"""Takes one model through its fit, its p-values and its refits."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmcheck import groups, reasons, results
from pmcheck.crossval.loocv import refit_pvalues
from pmcheck.crossval.neighbours import require_room
from pmcheck.crossval.pvalues import UNRELIABLE, compute_pvalues
from pmcheck.errors import (
    PmcheckError,
    PmcheckWarning,
    name_some,
    warn,
)
from pmcheck.models.record import source_of
from pmcheck.refit import settings
from pmcheck.report.advice import refit_call
from pmcheck.sampling import fit
from pmcheck.sampling.diagnose import problems_in

# A fit that failed its diagnostics, and would otherwise be chosen, is tried again with these.
_SECOND_TRY = {"tune": 1200, "target_accept": 0.98}


@dataclass(eq=False)
class Candidate:
    """One model on its way. Its warnings are held back, since it may not be the one returned."""

    model: Any
    checkpoint: str | os.PathLike[str] | None
    idata: groups.Idata = None
    problems: str = ""  # what is wrong with the fit
    seconds_a_refit: float = 0.0
    tries: int = 0
    mended: bool = False
    held: list[warnings.WarningMessage] = field(default_factory=list)

    @contextmanager
    def holding_warnings(self) -> Iterator[None]:
        """Keep the warnings of a block for later."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PmcheckWarning)
            try:
                yield
            finally:
                self.held += caught

    def repeat_warnings(self) -> None:
        """Issue the warnings that were held back."""
        held, self.held = self.held, []
        for one in held:
            if issubclass(one.category, PmcheckWarning):
                warn(str(one.message))
            else:
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


@dataclass(eq=False)
class Work:
    """The settings of one call, and the time that is left for refits."""

    buffer: int
    draws: int
    chains: int
    random_seed: Any
    refit_seconds: float
    executor: Any
    progressbar: bool

    def sample(self, candidate: Candidate) -> None:
        """Fit a model and compute its p-values. A second call tries harder."""
        draws, harder = (2 * self.draws, _SECOND_TRY) if candidate.tries else (self.draws, {})
        candidate.tries, candidate.mended, candidate.held = candidate.tries + 1, False, []
        options: dict[str, Any] = {"random_seed": self.random_seed, "progressbar": self.progressbar}
        model = candidate.model
        if self.buffer and (source := source_of(model)) is not None:
            require_room(source, self.buffer)
        with candidate.holding_warnings():
            idata = fit(model, draws=draws, chains=self.chains, **(options | harder))
            start = time.monotonic()
            warnings.filterwarnings("ignore", f"{UNRELIABLE}|The model has no unit", PmcheckWarning)
            compute_pvalues(idata, model=model, buffer=self.buffer, progressbar=self.progressbar)

        # A refit costs what the fit did for each iteration, and part of what the p-values did.
        attrs = idata["posterior"].attrs
        seconds = attrs["sampling_time"] + (time.monotonic() - start) / 4
        iteration = seconds / (self.chains * (draws + attrs["tuning_steps"]))
        candidate.seconds_a_refit = iteration * settings.CHAINS * (settings.DRAWS + settings.TUNE)
        found = set(results.result(idata, "iis")["reason"].values.flat)
        problems = [text for one in candidate.held if (text := problems_in(str(one.message)))]
        problems = problems or sorted(found & {reasons.DIVERGED, reasons.NOT_MIXED})
        candidate.idata, candidate.problems = idata, "; ".join(problems)

    def mend(self, candidate: Candidate) -> None:
        """Refit the units whose estimates are unreliable, if there is time."""
        with candidate.holding_warnings():
            self._refit(candidate)
        candidate.idata["areas"].attrs["fit_problems"] = candidate.problems
        candidate.mended = True

    def _refit(self, candidate: Candidate) -> None:
        idata = candidate.idata
        iis = results.result(idata, "iis")
        names = np.array(results.names(iis, results.areas_of(idata, iis)), dtype=object)
        units = "areas" if iis["observed"].ndim == 1 else "area-periods"
        found = iis["reason"].values.ravel()
        unreliable = np.isin(found, reasons.REFIT_MENDS)
        if "neighbours follow" in iis.attrs["integrated"]:  # so the bridge can reach a far tail
            unreliable |= found == reasons.FAR_TAIL
        if (others := (found != "") & ~unreliable).any():
            why = reasons.explain(found[others], names[others], "")
            warn(f"{UNRELIABLE} for {others.sum()} {units}, which a refit would not mend. {why}")
        if not unreliable.any():
            return

        seconds = unreliable.sum() * candidate.seconds_a_refit
        if seconds > self.refit_seconds and self.executor is None:
            cause = f"Refitting them would take about {_duration(seconds)}, so it was not started"
        else:
            self.refit_seconds -= seconds
            try:
                refit_pvalues(
                    idata,
                    model=candidate.model,
                    units=results.ids(iis)[unreliable].tolist(),
                    buffer=self.buffer,
                    random_seed=self.random_seed,
                    executor=self.executor,
                    checkpoint=candidate.checkpoint,
                    progressbar=self.progressbar,
                )
                return
            except PmcheckError as error:  # the fit is worth keeping
                cause = f"They were not refitted. {str(error).rstrip('.')}"
        call = refit_call(iis, groups.get(idata, "areas"), 'checkpoint="refits"')
        warn(
            f"{UNRELIABLE} for {unreliable.sum()} {units}: {name_some(names[unreliable])}. "
            f"{cause}. To go on, call {call}, which can "
            "be interrupted and resumed, and takes executor= for a cluster."
        )


def _duration(seconds: float) -> str:
    size, unit = (
        (3600, "hours") if seconds > 7200 else (60, "minutes") if seconds > 120 else (1, "seconds")
    )
    return f"{np.ceil(seconds / size):.0f} {unit}"
