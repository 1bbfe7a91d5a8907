"""Which groups some people are in, in a form that is cheap to total over.

A person is in many groups at once, such as one for each moderator. People who are in the same ones
of some groups form a *class*. So a value is added to a few classes, and those to their groups once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Array, Floats, Ints, pieces

_GROUPS_A_PARTITION = 16  # As the levels of moderators, they make 256 classes or a few more.


class Membership(NamedTuple):
    """Some partitions of the people into classes, which are numbered through all of them."""

    of_person: Ints  # (partitions, people)
    in_group: sparse.csr_array  # ones and zeros, (classes, groups)

    def take(self, people: Ints) -> "Membership":
        """Return that of some people, in their order."""
        return self._replace(of_person=self.of_person.take(people, axis=1))

    def split_by(self, value: Ints, values: int) -> "Membership":
        """Divide each group by a value of its people. All of one value's groups stay together."""
        in_group = sparse.kron(sparse.eye_array(values), self.in_group, "csr")
        return Membership(self.of_person + value * self.in_group.shape[0], in_group)

    def weights(self, weight: Floats, row: Ints) -> sparse.csr_array:
        """Total the people's weights by class and by a row that each has, as (rows, classes)."""
        partitions, shape = len(self.of_person), (row.max() + 1, self.in_group.shape[0])
        places = np.tile(row, partitions), self.of_person.ravel()
        return sparse.csr_array((np.tile(weight, partitions), places), shape)

    def totals(self, weight: Floats) -> Floats:
        """Total the people's weights by group."""
        classes = self.in_group.shape[0]
        return sum(np.bincount(own, weight, classes) for own in self.of_person) @ self.in_group


def joined(parts: Sequence[Membership]) -> Membership:
    """Return the same people's membership of all the parts' groups, in their order."""
    first = np.cumsum([0, *(part.in_group.shape[0] for part in parts)])
    of_person = np.vstack([part.of_person + n for part, n in zip(parts, first, strict=False)])
    return Membership(of_person, sparse.block_diag([part.in_group for part in parts], "csr"))


def of_one_each(group: Ints, groups: int) -> Membership:
    """Return it given each person's only group, or −1 for none."""
    return Membership(group[None] + 1, sparse.eye_array(groups + 1, groups, k=-1, format="csr"))


def of_members(members: Sequence[Array]) -> Membership:
    """Return it given, for each group, whether each person is in it."""
    parts = []
    for some in pieces(len(members), _GROUPS_A_PARTITION):
        own = members[some]
        of_person, bits = pd.factorize(sum(inside * (1 << g) for g, inside in enumerate(own)))
        in_group = sparse.csr_array(bits[:, None] >> np.arange(len(own)) & 1, dtype=float)
        parts.append(Membership(of_person[None], in_group))
    return joined(parts)
