"""What a site checks in a noisy study. Its rows are frozen as it joins, and each noise is drawn once and kept."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cryptography.exceptions import InvalidTag

from audit.noisy.record import departure
from audit.page import Sent, SiteAudit
from audit.rules import Verdict
from protocol import ciphers, envelope, files
from protocol.envelope import Kind, Message
from protocol.identity import Card
from protocol.log import PROPOSAL
from secure_fedcr.core.arrays import Floats, Ints
from secure_fedcr.errors import UsageError
from secure_fedcr.home import pinned
from secure_fedcr.home.folder import Approval, study_folder
from secure_fedcr.method.noisy.door import Additions, Books, Door, Query
from secure_fedcr.method.noisy.queries import queries_of
from secure_fedcr.plan import Plan
from secure_fedcr.protection.noisy import account, spending
from secure_fedcr.protection.noisy.sum import NoisySite
from secure_fedcr.protection.noisy.view import NoisyView
from secure_fedcr.protection.parts import Application, Keeper, Say
from secure_fedcr.rounds.channel import Site
from secure_fedcr.rounds.resending import check_all_sent
from secure_fedcr.rows import Rows


class StoredBooks(Books):
    """The ledger books each total, and the study's folder keeps it."""

    def __init__(self, home: Path, view: NoisyView, secret: bytes) -> None:
        self.home, self.view, self.key = home, view, ciphers.derive(secret, "drawn")
        self.folder = study_folder(home, view.charter.fingerprint) / spending.DRAWN

    def _purpose(self, query: Query) -> str:
        """Noise is sized for one roster, and serves no other."""
        return f"{query.name}/{self.view.chain.rounds[1].bundle.id}"

    def kept(self, query: Query) -> Ints | None:
        if not (path := self.folder / query.name).exists():
            return None
        try:
            return np.frombuffer(ciphers.decrypt(self.key, path.read_bytes(), self._purpose(query)), "<i8")
        except InvalidTag:
            raise UsageError(f"{path} is damaged. Restore it, or end the study with `secure-fedcr abort`.") from None

    def book(self, query: Query) -> None:
        chain = self.view.chain
        due = queries_of(self.view.plan).by_round(len(chain.members))[chain.round - 2 :][:1]
        names = [one.name for drawn in due for one in drawn]
        # A later total was made from the lost one, so both draws would reach the messages.
        if query.name not in names or any((self.folder / name).exists() for name in names[names.index(query.name) :]):
            raise UsageError(
                f"{self.folder / query.name} is gone, and its noise may not be drawn again. Put the latest files back, "
                "or end the study with `secure-fedcr abort`."
            )
        spending.book(self.home, self.view.charter.fingerprint, chain.round, query.name, query.given)

    def keep(self, query: Query, total: Ints) -> None:
        sealed = ciphers.encrypt(self.key, total.astype("<i8").tobytes(), self._purpose(query))
        files.write_durably(self.folder / query.name, sealed, private=True)


class _Comparing(Door):
    """It draws nothing. It finds how far each kept total lies from the rows' own, in units of the planned noise."""

    def __init__(self, rows: Rows, books: Books, gaps: dict[str, Floats]) -> None:
        super().__init__(rows, books)
        self.gaps = gaps

    def total(self, query: Query, additions: Additions) -> Ints:
        if (total := self._books.kept(query)) is None:
            raise UsageError(f"The total “{query.name}” is gone from the study's folder, so it cannot be compared.")
        if query.name not in self.gaps:
            self.gaps[query.name] = (total - self._added_up(query, additions)) / query.scale
        return total


class NoisyKeeper(Keeper[NoisyView]):
    if_run_again = (
        "That spends the same patients' budget again, and `secure-fedcr budget` says what is left. The new report "
        "names both studies, and their total."
    )

    @property
    def folder(self) -> Path:
        return study_folder(self.home, self.view.charter.fingerprint)

    def consider(self, application: Application) -> str:
        return account.after(self.home, spending.consider(self.home, self.view, application), application.policy)

    def admit(self, application: Application, secret: bytes) -> dict[str, Any]:
        spending.reserve(self.home, self.view, application)
        pinned.freeze(self.folder, application.data.rows, secret)
        (self.folder / spending.DRAWN).mkdir(exist_ok=True)
        return {"rows": pinned.whole_digest(application.data.rows)}

    def restored(self, approval: Approval, bare: Site) -> Site:
        rows = pinned.frozen_rows(self.folder, approval, self.view.plan, bare.secret)
        return NoisySite(**vars(replace(bare, rows=rows)), books=StoredBooks(self.home, self.view, bare.secret))

    def before_sending(self, answer: Message) -> None:
        if answer.header.kind is not Kind.JOIN:
            spending.spend(self.home, self.view.charter.fingerprint, answer.header.round, answer.id)

    def after_leaving(self) -> None:
        spending.give_back(self.home, self.view.charter.fingerprint)

    def standing(self) -> str:
        return account.of_study(self.home, self.view.charter.fingerprint)

    def earlier(self) -> str:
        charter = self.view.charter
        return account.earlier(self.home, charter.fingerprint, self.view.disclosure.epsilon, charter.sites)

    @staticmethod
    def before_proposing(home: Path, plan: Plan, sites: Sequence[Card]) -> list[str]:
        assert plan.privacy.epsilon
        return account.before_proposing(home, plan.privacy.epsilon, sites)

    def own_audit(
        self, approval: Approval, site: Site, log: Mapping[str, bytes], seconds: float, say: Say
    ) -> SiteAudit:
        view, gaps = NoisyView(envelope.parse(log[PROPOSAL], PROPOSAL), self.view.identity), dict[str, Floats]()
        view.door = lambda rows, books: _Comparing(rows, books, gaps)
        sent = check_all_sent(view, replace(site, rows=pinned.reread(approval, view.plan)), log)
        return self.judged(sent, list(gaps.values()))

    def judged(self, sent: list[Sent], gaps: list[Floats]) -> SiteAudit:
        """Each total's noise is judged by itself, and all of them together."""
        if not gaps:
            return SiteAudit(sent, "Noise and budget", f"No noise has been drawn. {self.standing()}", Verdict.PASS)
        every = np.concatenate(gaps)
        wrong = any(departure(float(np.mean(own**2)), len(own)) for own in (every, *gaps)) or not all(map(np.any, gaps))
        text = (
            f"The site's {len(every):,} numbers differ from its file's sums by {np.mean(every**2) ** 0.5:.2f} times "
            f"the noise that the plan asks of it, {'and some are WRONG' if wrong else 'which is right'}. "
            f"{self.standing()}"
        )
        return SiteAudit(sent, "Noise and budget", text, Verdict.FAIL if wrong else Verdict.PASS)
