"""What the named dimensions of an array mean, by the CF conventions and the names that solvers use."""

import re
from collections.abc import Mapping

from hpc_ldm.importing.arrays import Array

SPACE = ("x", "y", "z", "side", "node")  # A side is a direction that has no place in the order x, y, z.
COMPONENTS = "components"  # This labels the axis of a vector's components along x, y and z.
_NAMES = {
    "time": r"t|times?|.*_time|time_.*|xtime|time_?steps?|steps?|frames?|snapshots?|nt",
    "trajectory": r"trajector(y|ies)|traj|runs?|cases?|samples?|members?|member_id|ens(emble)?|reali[sz]ations?|"
    r"batch|sims?|simulations?|seeds?|number|experiments?",
    "field": r"fields?|components?|comp|channels?|variables?|vars?|species",
    "node": r"n?_?(nodes?|points?|cells?|vertex|vertices|faces?|elem(ent)?s?|dofs?)|ncol|stations?|values",
    "x": r"n?x[a-z]?|x_.*|.*_x|xi(_.*)?|[rn]?lon(gitude|cell|_.*)?|nav_lon|xlong|west_east.*|easting|i",
    "y": r"n?y[a-z]?|y_.*|.*_y|eta(_.*)?|[rn]?lat(itude|cell|_.*)?|nav_lat|xlat|south_north.*|northing|j",
    "z": r"n?z[a-z]?|z_.*|.*_z|depth.*|height|altitude|p?lev(el)?s?|.*_level|layers?|s_rho|bottom_top.*|nvertlevels|k",
    "side": r"r|radius|theta|phi|space",
}
# Fields and parameters have names like those too, such as T, k, eta, u_x and relaxation_time. These do not mislead.
_PLAIN_NAMES = re.compile(
    r"t|(?i:times?|xtime|(sim|simulation|model|ocean|valid|physical|current|solution)_time|time_?steps?|steps?|"
    r"time_(whole|values?|counter|centered|instant|m?s|sec.*|min.*|h|hours?|days?|years?)|frames?|snapshots?|"
    r"((coord(inate)?|node|pos(ition)?|point|cell|mesh.*|grid|face|vertex)s?_)?[xyz]|"
    r"[xyz]_?(c|coord(inate)?|node|cell|vertex|pos(ition)?|point|grid|rho|psi)s?|.*(lon|lat).*|easting|northing)"
)
_SYMBOLS = ("i", "j", "k", "r", "radius", "theta", "phi", "xi", "eta")


def role_of(name: str, attributes: Mapping[str, object]) -> str | None:
    """Takes a dimension or a coordinate to one of the keys above, or to None if nothing says."""
    units = str(attributes.get("units", "")).lower()
    declared = {"T": "time", "X": "x", "Y": "y", "Z": "z"}.get(str(attributes.get("axis", "")).upper())
    by_units = (
        "x" if re.fullmatch("degrees?_?e(ast)?", units) else "y" if re.fullmatch("degrees?_?n(orth)?", units) else None
    )
    if " since " in units or attributes.get("standard_name") == "time":
        declared = "time"
    by_name = next((role for role, names in _NAMES.items() if re.fullmatch(names, name.lower())), None)
    return declared or by_units or by_name or ("z" if "positive" in attributes else None)


def role_of_variable(variable: Array) -> str | None:
    """Like `role_of`, for a variable that may as well be a field or a parameter."""
    return role_of(variable.name if _PLAIN_NAMES.fullmatch(variable.name) else "", variable.attributes)


def roles_of(array: Array, siblings: Mapping[str, Array]) -> list[str | None]:
    """Gives each axis its role. None marks one that only the user can explain, or one of length one."""
    scales = [siblings.get(key or "") for key in array.scales or [None] * len(array.shape)]
    roles = [role_of(name, scale.attributes if scale else {}) for name, scale in zip(array.labels, scales, strict=True)]
    for axis, label in enumerate(array.labels):
        beside = along(array, siblings, {label})
        if roles[axis] is None and any(role_of_variable(one) == "time" for one in beside):
            roles[axis] = "time"
    times = [axis for axis, role in enumerate(roles) if role == "time"]
    for axis in [axis for axis in times if array.shape[axis] == 1][: len(times) - 1]:
        roles[axis] = None
    time = roles.index("time") if "time" in roles else -1
    if any(role in SPACE for role in roles[time + 1 :]):
        for axis in range(time):  # A symbol that the time parts from the space is a parameter.
            if array.labels[axis] in _SYMBOLS and (scale := scales[axis]):
                roles[axis] = role_of("", scale.attributes)
    has_space = any(role in SPACE for role in roles)
    for axis, (label, scale) in enumerate(zip(array.labels, scales, strict=True)):
        if roles[axis] is None and array.shape[axis] > 1:
            beside = [one for one in along(array, siblings, {label}) if not one.fault]
            named = (role_of_variable(one) if axis < time else role_of(one.name, one.attributes) for one in beside)
            if any(role in SPACE for role in named):
                roles[axis] = "side"
            elif axis < time and beside and has_space:  # The conventions put further dimensions before the time.
                roles[axis] = "trajectory"
            elif axis > time >= 0 and not has_space and scale and not scale.fault:
                roles[axis] = "side"
    return roles


def along(array: Array, siblings: Mapping[str, Array], labels: set[str]) -> list[Array]:
    """Lists the other arrays of the array's group, or above it, that have no dimensions but these."""
    folder = (array.ref.key or "").rpartition("/")[0]
    return [
        one
        for key, one in siblings.items()
        if one is not array
        and all(one.labels)
        and set(one.labels) <= labels
        and (one.labels or not (labels or one.shape))
        and f"{folder}/".startswith(f"{key.rpartition('/')[0]}/".lstrip("/"))
    ]
