"""Making the one message for a study, up to the point where it waits in the outbox.

With noise the order is: commit the spend, draw the noise, store the index, and only then show or
send it. A crash before the index is stored loses noise that nobody saw, so its entry can be used again.
"""

from dataclasses import dataclass, replace
from typing import Protocol

from steinlink_core.errors import InputError, SteinlinkError
from steinlink_core.index import Index
from steinlink_core.tables import TableRows
from steinlink_node.answering.offer import Offer
from steinlink_node.answering.preview import Preview
from steinlink_node.answering.sealing import queue
from steinlink_node.choices import Choices
from steinlink_node.policy import Policy, refuse_if
from steinlink_node.recipe import Recipe
from steinlink_node.store.home import NodeHome
from steinlink_node.store.outbox import Item, State
from steinlink_privacy.ledger.budget import describe_budget
from steinlink_privacy.ledger.entries import Spend
from steinlink_privacy.masking.fixed_point import oriented
from steinlink_privacy.release import to_wire

_UNSENT = (State.PAID, State.HELD)


class Operator(Protocol):
    @property
    def is_present(self) -> bool:
        """Whether a person answers the questions."""

    def notify(self, text: str) -> None: ...

    def agrees(self, details: str, question: str) -> bool: ...


class Declined(SteinlinkError):
    """The operator said no."""


def prepare(home: NodeHome, offer: Offer, choices: Choices, operator: Operator, *, afresh: bool = False) -> Item:
    """The outbox item for this study, approved. An earlier one is used again at no cost, unless `afresh`."""
    study, policy = offer.study, home.policy()
    refuse_if(policy.objections_to_study(study, home.name), f"study {study.name}")
    choices = policy.bind(choices)
    recipe = choices.recipe(study)
    spend = Spend(
        study=study.name,
        study_hash=study.hash,
        recipient=home.aggregator_key,
        score=choices.score,
        plan=recipe.plan,
    )
    # Unlocked now: a prompt for the passphrase must not hold up a transaction.
    _ = home.keys
    return _Release(home, offer, policy, choices, recipe, spend, operator, afresh).prepare()


@dataclass(frozen=True)
class _Release:
    home: NodeHome
    offer: Offer
    policy: Policy
    choices: Choices
    recipe: Recipe
    spend: Spend
    operator: Operator
    afresh: bool

    def prepare(self) -> Item:
        item = self._earlier_item()
        if item is None or item.state in _UNSENT:
            self.offer.check_answerable(self.home)
        if item is None:
            self._check_spend()
        if item is not None and item.state is not State.PAID:
            self.operator.notify(
                f"Using the message stored for {item.study}: the table is not read, and nothing is spent."
            )
        elif self.spend.plan is None:
            return self._without_noise()
        else:
            item = self._with_noise(paid=item is not None)
        return self._approve(item) if item.state is State.HELD else item

    def _without_noise(self) -> Item:
        rows = self.choices.table.open(self.offer.study)
        index = to_wire(self._estimate(rows))
        self._check_table(rows)
        if not self.operator.agrees(
            Preview(self.home.name, self.offer.study, self.spend, index).describe(), "Send it?"
        ):
            raise Declined("Nothing was sent or recorded.")
        with self.home.database.transaction():
            item = self._pay()
            if item.state is State.PAID:
                item = queue(self.home, self.offer.study, replace(item, wire_index=index.SerializeToString()))
        return item

    def _with_noise(self, *, paid: bool) -> Item:
        rows = self.choices.table.open(self.offer.study, private=True, tolerant=self.choices.tolerant)
        self._check_table(rows)
        if (reference := self.choices.open_features(self.choices.public_reference, self.offer.study)) is not None:
            reference.profile()
        if not paid and not self.operator.agrees(self._cost(), "Spend this budget?"):
            raise Declined("Nothing was spent or sent.")
        item = self._pay()
        if item.state is not State.PAID:
            return item
        index = to_wire(self._estimate(rows, reference)).SerializeToString()
        with self.home.database.transaction():
            # If another process got there first, its index stands and this one is never seen.
            if (stored := self._unchanged(item)).state is State.PAID:
                return self.home.outbox.put(
                    replace(item, state=State.HELD, wire_index=index, unattended=not self.operator.is_present)
                )
        return stored

    def _approve(self, item: Item) -> Item:
        if not self.operator.agrees(Preview.of(self.home, item).describe(), "Send it?"):
            raise Declined(
                "Nothing was sent. The budget stays spent, because the noisy index now exists.",
                "The same command sends this index later, at no further cost.",
            )
        with self.home.database.transaction():
            stored = self._unchanged(item)
            return queue(self.home, self.offer.study, stored) if stored.state is State.HELD else stored

    def _pay(self) -> Item:
        study = self.offer.study
        with self.home.database.transaction():
            if (item := self._earlier_item()) is not None:
                return item
            self._check_spend()
            position = self.home.ledger.spend(self.spend, self.home.keys.signing)
            unattended = not self.operator.is_present
            return self.home.outbox.put(
                Item(study.hash, study.name, self.offer.signed, position, State.PAID, unattended)
            )

    def _earlier_item(self) -> Item | None:
        item = self.home.outbox.find(self.offer.study.hash)
        if item is None or (self.afresh and item.state in _UNSENT):
            return None
        earlier = self.home.ledger.spend_at(item.position)
        # A stored index stays good after an upgrade that plans the same budget differently.
        same = earlier == self.spend if item.state is State.PAID else _terms(earlier) == _terms(self.spend)
        if same and not self.afresh:
            return item
        budget = describe_budget(earlier.epsilon, earlier.delta)
        raise InputError(
            f"This node has already made its answer to {item.study}, with {budget} and the {earlier.score} score; "
            f"it is {item.state}.",
            "Give the same options to send that one, or add --afresh to spend again on a new one."
            if item.state in _UNSENT
            else "A node answers a study once. The same options send the stored message again, at no cost.",
        )

    def _unchanged(self, item: Item) -> Item:
        stored = self.home.outbox.get(item.study_hash)
        if stored.position != item.position:
            raise InputError(
                f"Another process has replaced this answer to {item.study}.", "See `steinlink node outbox`."
            )
        return stored

    def _estimate(self, rows: TableRows, reference: TableRows | None = None) -> Index:
        study = self.offer.study
        unlabelled = self.choices.open_features(self.choices.unlabelled, study)
        index = self.recipe.estimate(rows, unlabelled=unlabelled, reference=reference)
        return replace(index, direction=oriented(index, study))

    def _check_spend(self) -> None:
        earlier = self.home.ledger.budget(study=self.spend.study)
        refuse_if(self.policy.objections_to_spend(self.offer.study, self.spend, earlier), "this release")
        self.home.ledger.check_affordable(self.spend)

    def _check_table(self, rows: TableRows) -> None:
        profile, private = rows.profile(), self.spend.plan is not None
        objections = self.policy.objections_to_size(
            self.offer.study, rows=profile.rows, rows_used=profile.rows_used, private=private
        )
        refuse_if(objections, "this release")
        for warning in profile.warnings():
            self.operator.notify(f"Warning (stays here): {warning}")

    def _cost(self) -> str:
        budget = self.home.ledger.budget()
        return (
            f"Answering {self.spend.study} costs {describe_budget(self.spend.epsilon, self.spend.delta)}. "
            f"Spent so far: {budget.describe_spent()}. Lifetime cap: {budget.describe_cap()}.\n"
            "The cost is recorded before the noise is drawn. You will see the noisy index before it is sent."
        )


def _terms(spend: Spend) -> tuple[object, ...]:
    plan = spend.plan
    return spend.epsilon, spend.delta, spend.score, plan and (plan.max_rows_per_person, plan.public_reference)
