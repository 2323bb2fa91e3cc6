"""Fits several models, and works on those that could be chosen."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from pmcheck import fingerprint, groups, results
from pmcheck.data.areas import Areas
from pmcheck.errors import (
    PmcheckError,
    name_some,
    require_choice,
    warn,
)
from pmcheck.models.disease import SPATIAL, disease_model
from pmcheck.report.choice import PREFERENCE, comparison_group, rank_models
from pmcheck.workflow.candidate import Candidate, Work


def declare_candidates(
    areas: Areas, spatial: Any, options: dict[str, Any], checkpoint: Any
) -> dict[str, Candidate]:
    """Declare all the models before any is sampled. "auto" passes over those that cannot be."""
    is_auto = isinstance(spatial, str)
    if is_auto:
        has_links = not isinstance(areas, Areas) or areas.adjacency.nnz
        names = list(PREFERENCE) if has_links else ["iid", "none"]
    else:
        names = list(spatial) if isinstance(spatial, Iterable) else [spatial]
        if not names:
            raise PmcheckError('spatial is an empty list. Name a model, or use spatial="auto".')
        for name in names:
            require_choice("spatial", name, SPATIAL)
    found, refused, told = {}, {}, set()
    for name in sorted(set(names), key=PREFERENCE.index):
        candidate = Candidate(None, None if checkpoint is None else Path(checkpoint, name))
        try:
            with candidate.holding_warnings():
                candidate.model = disease_model(areas, spatial=name, **options)
        except PmcheckError as error:
            if not is_auto:
                raise
            refused[name] = error
            continue
        candidate.held = [one for one in candidate.held if str(one.message) not in told]
        told |= {str(one.message) for one in candidate.held}
        candidate.repeat_warnings()
        found[name] = candidate
    if not found:
        raise next(iter(refused.values()))
    if refused:
        name, why = next(iter(refused.items()))
        warn(f"The choice of a model leaves out {name_some(refused)}. For {name}: {why}")
    return found


def choose(candidates: dict[str, Candidate], work: Work) -> groups.Idata:
    """Fit every model, and give the chosen fit with its ``model_comparison``."""
    for candidate in candidates.values():
        work.sample(candidate)

    def rank(forgiven: Iterable[str] = ()) -> pd.DataFrame:
        elpd, problems = {}, {}
        for name, candidate in candidates.items():
            group = results.best(candidate.idata)
            elpd[name] = group["elpd"].values[results.has_data(group).values]
            problems[name] = "" if name in forgiven else candidate.problems
        return rank_models(elpd, problems)

    # A second try or a refit changes a score, so rank again after each.
    while True:
        hopeful = rank(forgiven=[name for name, x in candidates.items() if x.tries == 1])
        leader, ranking = candidates[hopeful["chosen"].idxmax()], rank()
        waiting = [x for x in ranking.index[ranking["near_best"]] if not candidates[x].mended]
        if leader.problems and leader.tries == 1:
            work.sample(leader)
        elif waiting:
            work.mend(candidates[waiting[0]])
        else:
            break

    chosen = ranking["chosen"].idxmax()
    candidates[chosen].repeat_warnings()
    _warn_of_failed_fits(ranking, rank(forgiven=candidates))
    found = {name: results.best(candidate.idata) for name, candidate in candidates.items()}
    new = {"model_comparison": comparison_group(ranking, found)}
    return fingerprint.put_results(candidates[chosen].idata, new, found[chosen].attrs["fit"])


def _warn_of_failed_fits(ranking: pd.DataFrame, regardless: pd.DataFrame) -> None:
    """Say so if no fit is sound, or if the choice fell to a model that predicts clearly worse."""
    chosen, better = ranking["chosen"].idxmax(), regardless["chosen"].idxmax()
    if len(ranking) > 1 and (ranking["problems"] != "").all():
        warn(f"No model's fit passed its diagnostics, so the choice of {chosen} is in doubt.")
    elif not regardless["near_best"][chosen]:
        warn(
            f"{chosen} was chosen, though {better} seems to predict clearly better, since that fit "
            f"failed: {ranking['problems'][better]}. Too many areas may be flagged. Call again "
            "with more draws."
        )
