"""One step of a site or the coordinator: do what is due. Repeating a step, or being killed in one, is harmless.

A fault that its author signed halts this party for good, since a peer who may try again could guess a proof. A fault
that anyone with the mailbox could have caused is refused only for as long as the file lies there.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from protocol import envelope, post
from protocol.bodies import Abort
from protocol.charter import COORDINATOR
from protocol.envelope import Kind, Message
from protocol.errors import Check, Error, ProtocolError, UsageError
from protocol.files import may_pass
from protocol.mailbox import Mailbox, MailboxError
from secure_fedcr.errors import PrivacyConcern, StudyStopped
from secure_fedcr.network import progress
from secure_fedcr.network.stored import StoredStudy
from secure_fedcr.study import party

_PAUSED = (
    "The study is paused, and no sum has been opened. Go on with `secure-fedcr resume --watch`. To merge causes or "
    "levels, or to drop covariates or report times, edit a copy of the plan and add `--plan FILE`. You can do that "
    "once."
)


class Refused(Error):
    """The study cannot go on here. The text names the party at fault and what to do."""

    exit_status = 1


@dataclass
class Stepper:
    """It remembers which files it has dealt with, so that watching a mailbox does not fetch them again."""

    stored: StoredStudy
    say: Callable[[str], None]
    proceed: bool = False  # the coordinator goes on with the sites that have joined
    _withdrawn: set[str] = field(default_factory=set)  # sites that said no to a study which can do without them
    _fetched: dict[str, Message] = field(default_factory=dict)  # sites' messages for the open round
    _settled: set[str] = field(default_factory=set)
    _posted: dict[str, str] = field(default_factory=dict)  # the file name of each message known to be whole
    _entered: int = 0  # the round as of which the ledger is up to date
    _told_left_out: bool = False
    paused: bool = False  # at the gate, until a person resumes

    @property
    def _round(self) -> str:
        """The open one, for people."""
        return f"{self.stored.view.chain.round} ({self.stored.view.round_name})"

    @contextmanager
    def _final(self, evidence: Sequence[Message]) -> Iterator[None]:
        try:
            yield
        except ProtocolError as error:
            # An honest plan can be too fine for a site's policy.
            reason = "plan-error" if error.rule == "R9" else "misbehaviour"
            reason = "privacy-concern" if isinstance(error, PrivacyConcern) else reason
            advice = f"This party will send nothing more. Tell the others with `secure-fedcr abort --reason {reason}`."
            if "second, different" in error.problem:
                advice += " If that party had lost its home folder and joined again, give the reason home-lost instead."
            self.stored.halt(f"{error} {advice}")
            self.stored.store("refused", evidence)
            raise Refused(self.stored.state.halted) from None

    @contextmanager
    def _while_there(self, entry: post.Entry) -> Iterator[None]:
        try:
            yield
        except ProtocolError as error:
            error.sender = error.sender or self.stored.view.charter.label(entry.sender)
            advice = f"Nothing was opened. Find out who put {entry.name} in the mailbox, remove it, and step again."
            raise Refused(f"{error} {advice}") from None

    @contextmanager
    def _telling(self, finished: str) -> Iterator[None]:
        """Say that a round is finished, and what it has changed about the result to come."""
        view = self.stored.view
        plan, known = view.plan, bool(view.outlook())
        yield
        self.say(finished)
        if view.plan is not plan:
            self.say(f"The coordinator has coarsened the plan: {'; '.join(view.changes)}.")
        if not known and (outlook := view.outlook()):
            self.say(outlook)

    def _peek(self, shares: Sequence[Message]) -> str:
        """What the gate says, if these shares finish it. Nothing is kept."""
        view = StoredStudy(self.stored.folder, self.stored.key).view
        with self._final(shares):
            view.conclude(shares)
        return view.outlook()

    def _fetch(self, mailbox: Mailbox, entry: post.Entry) -> list[Message] | None:
        with self._while_there(entry):
            if parcel := post.fetch(mailbox, entry):
                self.stored.view.chain.authenticate(parcel[-1])
            return parcel

    def _post(self, mailbox: Mailbox, names: Sequence[str], own: str, messages: Callable[[], list[Message]]) -> None:
        if self._posted.get(own) not in names:
            name, data = post.pack(messages())
            if name not in names or mailbox.get(name, len(data)) != data:
                mailbox.put(name, data)
                self.say(f"Sent {name}.")
            self._posted[own] = name

    def _stop_at_abort(self, mailbox: Mailbox, entries: Sequence[post.Entry]) -> None:
        view = self.stored.view
        for entry in entries:
            if entry.abort and (parcel := self._fetch(mailbox, entry)):
                if view.chain.round == 1 and entry.sender != COORDINATOR:
                    self._withdrawn.add(entry.sender)
                    if len(view.speakers) - len(self._withdrawn) >= view.exchange.needed:
                        continue
                with self._final(parcel):
                    body = view.read(parcel[0], Abort)
                self.stored.store("log", parcel)
                ended = f"{view.charter.label(entry.sender)} aborted the study ({body and body.reason})."
                self.stored.halt(f"{ended} The coordinator may propose again. {view.starting_again()}")
                raise Refused(self.stored.state.halted)

    def notice_abort(self, mailbox: Mailbox) -> None:
        """Halt if the study has been ended, and do nothing else."""
        with suppress(Refused):
            self._stop_at_abort(mailbox, self._of_members(post.entries(mailbox.names(), self.stored.state.fingerprint)))

    def _of_members(self, entries: Sequence[post.Entry]) -> list[post.Entry]:
        """A site that was left out may have joined too late, or have said no."""
        chain = self.stored.view.chain
        left_out = set(chain.charter.site_ids) - set(chain.members)
        return [entry for entry in entries if entry.sender not in left_out]

    def _refuse_second_versions(self, mailbox: Mailbox, entries: Sequence[post.Entry]) -> None:
        """Anything signed for a finished round must be what the log holds."""
        chain = self.stored.view.chain
        for entry in entries:
            if entry.abort or entry.round >= chain.round or entry.name in self._settled:
                continue
            shares, bundle = chain.rounds[entry.round]
            known = {message.id for message in (*shares, bundle)}
            own = entry.sender == COORDINATOR and post.pack(self.stored.parcel(entry.round))[0] == entry.name
            if not own and not any(each.startswith(entry.hash) for each in known):
                if not (parcel := self._fetch(mailbox, entry)):
                    continue
                with self._final(parcel):
                    if parcel[-1].id not in known:
                        raise chain.refuse(Check.CHAIN, parcel[-1], "is a second, different message for its round")
            self._settled.add(entry.name)

    def _take_round(self, mailbox: Mailbox, entries: Sequence[post.Entry]) -> bool:
        """Take the coordinator's parcel for the open round, if it is there."""
        view = self.stored.view
        for entry in entries:
            due = (entry.round, entry.sender, entry.abort) == (view.chain.round, COORDINATOR, False)
            if due and (parcel := self._fetch(mailbox, entry)):
                with self._final(parcel[-1:]):
                    view.chain.check_bundle(parcel[-1])
                with self._while_there(entry):
                    view.chain.check_listing(parcel[:-1], parcel[-1])
                with self._telling(f"Round {self._round} is finished and checked."):
                    with self._final(parcel):
                        view.accept(parcel[:-1], parcel[-1])
                    self.stored.store_round(parcel)
                self._settled.add(entry.name)
                return True
        return False

    def _shares(self, mailbox: Mailbox, entries: Sequence[post.Entry], senders: Callable[[str], bool]) -> list[Message]:
        """The answers to the open round that are whole in the mailbox."""
        chain, shares = self.stored.view.chain, dict[str, Message]()
        for entry in entries:
            if entry.round != chain.round or entry.abort or not senders(entry.sender):
                continue
            if entry.name not in self._fetched and (parcel := self._fetch(mailbox, entry)):
                self._fetched[entry.name] = parcel[0]
            if share := self._fetched.get(entry.name):
                with self._final([share]):
                    chain.check_share(share)
                    if shares.setdefault(entry.sender, share).id != share.id:
                        raise chain.refuse(Check.CHAIN, share, "is a second, different answer to the round")
        return list(shares.values())

    def _answer(self, mailbox: Mailbox, entries: Sequence[post.Entry]) -> str:
        stored, view = self.stored, self.stored.view
        if stored.state.site and self._entered != view.chain.round:
            if view.me in view.speakers and not stored.answer:
                stored.site  # noqa: B018  (a file that has changed stops here, before the ledger says that a gate was sent)
            with self._final([]):
                stored.keeper.before_answering(stored.state.site.policy)
            self._entered = view.chain.round
        if view.me not in view.chain.members and not self._told_left_out:
            stored.keeper.after_leaving()
            self.say("The study has gone on without this site. It sends nothing, and has its budget back.")
            self._told_left_out = True
        if view.chain.ended:
            return ""
        if view.me not in view.speakers:
            return f"Waiting for {', '.join(map(view.charter.label, view.speakers))}, then the coordinator."
        if not (answer := stored.answer):
            # A home restored from a backup may have forgotten an answer that has already left.
            if earlier := self._shares(mailbox, entries, lambda sender: sender == view.me):
                answer = earlier[0]
            else:
                site = stored.site
                with self._final([]):
                    answer = envelope.parse(party.answer(view, site))
            stored.store("sent", [answer])
        if stored.held:
            return (
                f"Waiting for you: see and approve the answer to round {view.chain.round} with `secure-fedcr release`."
            )
        stored.keeper.before_sending(answer)
        self._post(mailbox, [entry.name for entry in entries], answer.id, lambda: [answer])
        waiting = f"Waiting for {view.charter.label(COORDINATOR)} to finish round {self._round}."
        if others := [name for name in progress.late(view, entries) if name != view.charter.label(view.me)]:
            return f"{waiting} The mailbox has no answer yet from {', '.join(others)}."
        if view.kind in (Kind.GATE, Kind.COMMITTEE):
            waiting += " It may pause the study here, to look at the gate."
        return waiting

    def _conclude(self, mailbox: Mailbox, entries: Sequence[post.Entry]) -> str:
        stored, view, shares = self.stored, self.stored.view, []
        if not view.chain.ended:
            shares = self._shares(mailbox, entries, lambda sender: sender not in (COORDINATOR, *self._withdrawn))
            if self.proceed and view.chain.round == 1 and len(shares) < view.exchange.needed:
                raise UsageError(
                    f"{self._late(shares)} The plan needs {view.exchange.needed} sites, so it cannot go on."
                )
            if len(shares) >= (view.exchange.needed if self.proceed else len(view.speakers)):
                if stored.state.pause and (outlook := self._peek(shares)):
                    self.paused = True
                    return f"{outlook}\n{_PAUSED}"
                with self._telling(f"Round {self._round} is finished."):
                    with self._final(shares):
                        bundle = view.conclude(shares, stored.state.coarser)
                    stored.store_round([*shares, bundle])
                shares, self._fetched = [], {}
        for number, (_, head) in enumerate(view.chain.rounds):
            self._post(mailbox, [entry.name for entry in entries], head.id, partial(stored.parcel, number))
        return "" if view.chain.ended else self._late(shares)

    def _late(self, shares: Sequence[Message]) -> str:
        view, answered = self.stored.view, {share.header.sender for share in shares}
        late = [view.charter.label(site) for site in view.speakers if site not in answered | self._withdrawn]
        said_no = [view.charter.label(site) for site in view.speakers if site in self._withdrawn]
        lines = [f"Waiting for {', '.join(late)} to answer round {self._round}."] if late else []
        lines += [f"{', '.join(said_no)} will not take part."] if said_no else []
        if len(shares) >= view.exchange.needed:
            lines.append(f"{len(shares)} sites have joined, which is enough: `secure-fedcr proceed` goes on with them.")
        return " ".join(lines)

    def step(self, mailbox: Mailbox) -> str:
        """Whom the study now waits for. It is empty once the study has finished and its result is written."""
        stored = self.stored
        if stored.state.halted and not stored.view.chain.ended:
            stored.keeper.after_leaving()  # in case this party was killed as it halted
            raise Refused(stored.state.halted)
        entries = post.entries(mailbox.names(), stored.state.fingerprint)
        chain = stored.view.chain
        # The coordinator takes parcels too: restored from a backup, it must not finish a round a second time.
        while not chain.ended and self._take_round(mailbox, entries):
            pass
        entries = self._of_members(entries)
        if not chain.ended:
            self._refuse_second_versions(mailbox, entries)
            self._stop_at_abort(mailbox, entries)
        waiting = (self._answer if stored.state.site else self._conclude)(mailbox, entries)
        if not waiting and isinstance(stored.view.outcome, StudyStopped):
            stored.halt(str(stored.view.outcome))
            raise stored.view.outcome
        if not waiting:
            stored.publish()
        return waiting


def step_each(steppers: Sequence[Stepper], box: Mailbox) -> str:
    """What they wait for. A lead hospital's two roles take turns for as long as either gets further."""
    while True:
        before = [(own.stored.view.chain.round, bool(own.stored.answer)) for own in steppers]
        waiting = [own.step(box) for own in steppers]
        if len(steppers) == 1 or before == [(own.stored.view.chain.round, bool(own.stored.answer)) for own in steppers]:
            break
    first, view = steppers[0], steppers[0].stored.view
    if first.paused or not any(waiting):
        return waiting[0]
    lines = [waiting[0], *(text for text in waiting[1:] if steppers[-1].stored.held)]
    if first.stored.state.lead and len(steppers) == 1 and view.chain.round == 1:
        lines.append("Your own site is among them: join with `secure-fedcr join`, as the others do.")
    return "\n".join([*filter(None, lines), f"  {progress.stage(view)} {progress.since(first.stored)}"])


def may_try_again(error: Exception, steppers: Sequence[Stepper]) -> bool:
    """Without a person. A halt that may not have reached the disk must not be forgotten by starting afresh."""
    passing = error.passing if isinstance(error, MailboxError) else may_pass(error)
    return passing and not any(own.stored.state.halted for own in steppers)
