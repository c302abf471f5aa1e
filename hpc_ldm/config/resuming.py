"""Whether a command may go on with the run, sweep or dataset that is in its folder.

Work that has begun keeps its stored settings. Only what the user states is compared with them, so the same command
still resumes after a default or a preset has changed.
"""

import json
import logging
import tomllib
from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel

from hpc_ldm.config.schema import PROBLEM_PRESET, Section, SettingsOrigin

log = logging.getLogger(__name__)

FlatSettings = Mapping[str, object]


def flat_settings(settings: BaseModel, only_given: bool = False) -> dict[str, object]:
    """Maps each section.key to its value. `only_given` leaves out those that fell to their defaults."""
    return {
        f"{name}.{key}": value.model_dump() if isinstance(value, Section) else value
        for name, section in settings
        if isinstance(section, Section)
        for key, value in section
        if key in section.model_fields_set or not only_given
    }


class SettingsComparison:
    """A command's settings beside those that are stored in its folder.

    A preset's value counts as stated, unless the stored work left that setting to the same preset. So a preset may
    improve, while another preset, or a `--set` that has been dropped from it, is still a conflict.
    """

    def __init__(
        self, stored: FlatSettings, stored_origin: SettingsOrigin | None, command: BaseModel, origin: SettingsOrigin
    ) -> None:
        """Only the keys of `stored` are compared. Format version 1 stored no origin."""
        stored_origin = stored_origin or _origin_in_format_1(stored, origin.preset)
        self._stored = stored
        self._today = flat_settings(command)
        self._stated_before = stored_origin.stated
        self._stated = set(flat_settings(command, only_given=True))
        if origin.preset and origin.preset == stored_origin.preset:
            self._stated &= {*origin.stated, *stored_origin.stated}
        self._differing = [key for key, value in stored.items() if self._today.get(key, value) != value]

    def conflicts(self, none_is_open: bool = False) -> list[str]:
        """Gives a phrase for each stated setting that differs, such as `train.seed was 0 and is 1`.

        With `none_is_open`, None asks for a value to be worked out, and so agrees with any that was.
        """
        return [
            f"{key} was {self._stored[key]} and is {self._today[key]}"
            for key in self._differing
            if key in self._stated and not (none_is_open and self._today[key] is None)
        ]

    def warn_of_kept(self, folder: Path) -> None:
        """Names the stored settings that the same command would not give to new work."""
        kept = [key for key in self._differing if self._today[key] is not None or key in self._stated_before]
        if kept:
            values = ", ".join(f"{key} = {json.dumps(self._stored[key])}" for key in kept)
            log.warning(
                "%s keeps the settings that it began with: %s. For others, choose another --out.", folder, values
            )


def _origin_in_format_1(stored: FlatSettings, preset: str | None) -> SettingsOrigin:
    """Supposes that the work began from this preset. Whatever differs from its values then must have been stated."""
    presets = tomllib.loads(Path(__file__).with_name("presets_of_format_1.toml").read_text())
    name = preset.removeprefix(PROBLEM_PRESET) if preset else None
    if name not in presets:
        return SettingsOrigin()
    then = presets["all"] | presets[name]
    return SettingsOrigin(
        preset=preset, stated=tuple(key for key in stored if then.get(key, stored[key]) != stored[key])
    )
