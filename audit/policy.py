"""What an institution requires of a study."""

import json
import tomllib
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationError

from protocol import files
from protocol.errors import UsageError
from protocol.record import Record, added

DEFAULT_BUDGET = 10.0
PLANS_OWN = "the plan's own"  # the name of the policy of a party that has none
_MORE_IS_STRICTER = ("min_count", "colluding_sites", "patients_per_time_point", "require_review")


class Policy(Record):
    """The least that a study must promise. `load_policy` gives a preset, or reads a site's own file."""

    format: Literal[1] = 1
    name: str = Field(default="a site's own policy", max_length=200)
    source: str = Field(default="", max_length=2000)
    min_count: int = Field(ge=1, strict=True)
    colluding_sites: int = Field(default=1, ge=0, strict=True)
    patients_per_time_point: int = Field(default=10, ge=1, strict=True)
    allow_relay: bool = Field(default=True, strict=True)
    allow_keyed_gate: bool = added(True, strict=True)
    allow_subtraction: bool = added(False, strict=True)  # of a group that failed the gate, by a further study
    max_epsilon: float = added(DEFAULT_BUDGET, ge=0, strict=True, allow_inf_nan=False)  # a cohort's studies together
    require_review: bool = added(False, strict=True)  # a person releases each of the site's messages
    approver: str = added("", pattern=r"^(|auditor|([0-9]{5} ?){8})$")  # whose decision on a proposal a site needs

    @property
    def limits(self) -> dict[str, float]:
        """What it asks of a study, whatever it is called and whoever signs."""
        return {key: value for key, value in self if key not in ("format", "name", "source", "approver")}

    @property
    def whose_budget(self) -> str:
        """The sources of the presets name a smallest count, and no ε."""
        if self.max_epsilon == DEFAULT_BUDGET:
            return "this software's default"
        return "the choice of whoever set the policy"

    @property
    def whose_threshold(self) -> str:
        if self.max_epsilon == DEFAULT_BUDGET and self in PRESETS.values():
            return f"Only the number {self.min_count} comes from {self.name}."
        return f"The policy is “{self.name}”."

    def _looser_keys(self, other: Self) -> list[str]:
        theirs = other.limits
        keys = [
            key
            for key, ours in self.limits.items()
            if (ours < theirs[key] if key in _MORE_IS_STRICTER else ours > theirs[key])
        ]
        if other.approver.replace(" ", "") not in ("", self.approver.replace(" ", "")):
            keys.append("approver")
        return keys

    def looser_than(self, other: Self) -> list[str]:
        """Each way in which it asks less, in words. Another approver is one."""
        return [f"{key} from {other.in_toml(key)} to {self.in_toml(key)}" for key in self._looser_keys(other)]

    def in_toml(self, key: str) -> str:
        return json.dumps(getattr(self, key), ensure_ascii=False).removesuffix(".0")

    def tightened(self, other: Self) -> Self:
        """The stricter of the two in each thing."""
        if not (ours := other._looser_keys(self)):
            return other
        if not self._looser_keys(other) or self.limits == other.limits:
            return self
        kept = {key: getattr(self, key) for key in ours}
        return other.model_copy(update=kept | {"name": "this site's policies, combined", "source": ""})


_CMS = "The CMS cell size suppression policy, and PCORnet's practice: no count from 1 to 10."
PRESETS = {
    "cms": Policy(name="CMS and PCORnet", source=_CMS, min_count=11),
    "all-of-us": Policy(
        name="All of Us",
        source="The All of Us Data and Statistics Dissemination Policy: no count from 1 to 20.",
        min_count=21,
    ),
    "ohdsi": Policy(name="OHDSI", source="The default minimum cell count in OHDSI's network studies.", min_count=5),
    "strict": Policy(
        name="strict",
        source="This software's own, for a hospital that must keep small counts vague. No outside body has set it.",
        min_count=11,
        max_epsilon=2.0,
    ),
}
PRESETS["pcornet"] = DEFAULT = PRESETS["cms"]


def load_policy(name_or_path: str | Path) -> Policy:
    """A preset (cms, pcornet, all-of-us, ohdsi, strict), or the policy in a TOML file."""
    if str(name_or_path).lower() in PRESETS:
        return PRESETS[str(name_or_path).lower()]
    try:
        raw = Path(name_or_path).read_bytes()
        table = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        if isinstance(table.get("format"), int) and table["format"] > (latest := files.latest_format(Policy)):
            raise UsageError(files.newer_format(str(name_or_path), table["format"], latest) + ".")
        return Policy.model_validate(table)
    except OSError:
        raise UsageError(
            f"There is no policy {name_or_path}. Give a TOML file, or one of {', '.join(PRESETS)}."
        ) from None
    except ValidationError as error:
        problems = "; ".join(f"{e['loc'][0]}: {e['msg'].lower()}" for e in error.errors())
        raise UsageError(f"{name_or_path}: {problems}. A policy's keys are {', '.join(Policy.model_fields)}.") from None
    except ValueError as error:
        raise UsageError(
            f"{name_or_path} is not a TOML file in UTF-8: {error}. One line is `min_count = 11`."
        ) from None
