"""The call that mends unreliable results."""

import xarray as xr

from pmcheck import groups, results
from pmcheck.models.record import can_be_rebuilt


def refit_call(group: xr.Dataset, areas: xr.Dataset | None, more: str = "") -> str:
    """Write the refit that asks the same question as a group does, since any other is refused.

    ``areas`` is the record of a built-in model, if any, and ``more`` is a further argument.
    """
    arguments, same = ["idata"], ""
    if not can_be_rebuilt(areas):
        arguments.append("model=model")
    if buffer := results.buffer_of(group):
        arguments.append(f"buffer={buffer}")
    if more:
        arguments.append(more)
    if group.attrs.get("held_out") == "group":
        same = ", with the same groups="
    elif group.attrs.get("restandardised"):
        same = ", with the same restandardise="
    return f"pmcheck.refit_pvalues({', '.join(arguments)}){same}"


def refit_first(idata: groups.Idata, group: xr.Dataset) -> str:
    """Say what to call before trusting a summary of a group."""
    if group.attrs.get("held_out") == "latest":
        return "Call pmcheck.check_latest again with more draws"
    return f"First call {refit_call(group, groups.get(idata, 'areas'))}"
