"""Which nodes are linked, with what settings, and the shortest way from each AP to the CS."""

import re
from collections.abc import Iterable, Sequence
from copy import copy
from math import inf

from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.settings import FronthaulSettings, LinkSettings

#: Transmit APs are 0, 1, …, and receive APs come after them. Switches are −2, −3, ….
CS = -1
_FIRST_SWITCH = -2
_KEYS_OF_AN_AP = {"compute_us", "silent_from_round"}
#: From a node to the AP that it is part of.
_WITHIN_AN_AP = {"latency_us": 0.0, "jitter_us": 0.0, "loss": 0.0, "retries": 0, "rate_mbps": inf}


def node_name(node: int, aps: int | None = None) -> str:
    """Given the number of transmit APs, it also names the receive APs."""
    if aps is not None and node >= aps:
        return f"rx{node - aps}"
    if node < CS:
        return f"sw{_FIRST_SWITCH - node}"
    return "cs" if node == CS else f"ap{node}"


def names_a_receiver(link: str) -> bool:
    return any(re.fullmatch(r"rx\d{1,9}", name) for name in link.lower().split("-"))


class Topology:
    """Among equally short ways to the CS, an AP takes the one through its lowest neighbour.
    A switch comes before an AP in that order.

    Receive APs take no part in precoding. With no `receivers`, their links are left out.
    """

    def __init__(self, settings: FronthaulSettings, aps: int, receivers: int = 0) -> None:
        self.aps, self.receivers = aps, receivers
        self.all_aps = range(aps + receivers)
        self.switches = _switch_count(settings)
        self.nodes = range(CS - self.switches, aps + receivers)
        self.adjacent: dict[int, list[int]] = {node: [] for node in self.nodes}
        for one, other in sorted({(min(pair), max(pair)) for pair in self._pairs(settings)}):
            self.adjacent[one].append(other)
            self.adjacent[other].append(one)
        self.has_server = bool(self.adjacent[CS])
        #: By node: where it stands in the whole network, which has that many APs called ap0, ….
        self.homes, self.named_aps = dict(zip(self.nodes, self.nodes, strict=True)), aps

        self.depth = depth = self._depths(CS if self.has_server else 0)
        self.longest_route = max(depth.values())
        #: The other end of each AP's own link: toward the CS, or where that has none toward AP 0.
        self._inward = {
            far: min((node for node in self.adjacent[far] if depth[node] < depth[far]), key=_order)
            for far in self.nodes
            if depth.get(far)
        }
        self._find_children()
        self._switch_trees: dict[int, dict[int, int]] = {}

        self._defaults = settings
        self._exceptions: dict[frozenset[int], LinkSettings] = {}
        self.server_compute_us = settings.compute_us
        for name, link in settings.links.items():
            if name.lower() == "cs":
                self._set_on_server(name, link)
                continue
            if not receivers and names_a_receiver(name):
                continue
            ends = self._named_link(name)
            changes = link.model_dump(exclude_unset=True)
            far = max(ends, key=self.rank)
            is_own = far > CS and self._inward.get(far) in ends
            if not is_own and (idle := changes.keys() & _KEYS_OF_AN_AP):
                raise InputError(
                    f"fronthaul.links.{name}.{min(idle)}: this concerns an AP, so set it on that "
                    f"AP's own link, as fronthaul.links.{node_name(max(far, 0), aps)}"
                )
            if max(ends) <= CS and "deadline_us" in changes:
                raise InputError(
                    f"fronthaul.links.{name}.deadline_us: this concerns an AP's messages, so set "
                    "it on a link of that AP"
                )
            self._exceptions[ends] = self._exceptions.get(ends, settings).model_copy(update=changes)

    def seated(self, transmitters: Sequence[int], receivers: Sequence[int]) -> "Topology":
        """The same links and routes, among nodes that are numbered anew and stand at these APs.

        Every other AP becomes a switch. So does one that has two nodes, which are joined to it by
        links that cost nothing.
        """
        seats, shared = [*transmitters, *receivers], set(transmitters) & set(receivers)
        number = {home: node for node, home in enumerate(seats) if home not in shared}
        number |= {node: node for node in self.nodes if node <= CS}
        part = copy(self)
        for ap in (*sorted(shared), *self.all_aps):
            is_spur = (
                self.has_server and ap not in shared and self.adjacent[ap] == [self.parent[ap]]
            )
            if ap not in number and not (is_spur and self.parent[ap] <= CS):
                number[ap] = _FIRST_SWITCH - part.switches
                part.switches += 1
        part.aps, part.receivers, part.all_aps = (
            len(transmitters),
            len(receivers),
            range(len(seats)),
        )
        part.nodes, part._switch_trees = range(CS - part.switches, len(seats)), {}
        part.homes = {node: home for home, node in number.items()} | dict(enumerate(seats))
        part.depth = {node: self.depth[home] for home, node in number.items() if home in self.depth}
        part._inward = {
            number[far]: number[near] for far, near in self._inward.items() if far in number
        }
        part.adjacent = {
            node: [number[each] for each in self.adjacent[home] if each in number]
            for home, node in number.items()
        }
        part._exceptions = {
            frozenset(map(number.__getitem__, ends)): link
            for ends, link in self._exceptions.items()
            if ends <= number.keys()
        }
        for node, home in enumerate(seats):
            if home in shared:
                hub, own = number[home], self.settings_of_ap(home)
                part.adjacent[node], part._inward[node] = [hub], hub
                part.adjacent[hub].append(node)
                part.depth[node] = part.depth[hub] + 1
                part._exceptions[frozenset((node, hub))] = own.model_copy(update=_WITHIN_AN_AP)
        part._find_children()
        return part

    def neighbours(self, ap: int) -> tuple[int, ...]:
        """The APs that have a link to this one, or only APs that take no part in between."""
        reached, passed = {ap}, [ap]
        for node in passed:
            new = set(self.adjacent[node]) - reached
            reached |= new
            passed += [each for each in new if each < CS < self.homes[each]]
        return tuple(sorted(node for node in reached - {ap} if node > CS))

    def rank(self, node: int) -> int:
        """Orders the nodes by their distance from the CS, and then by index."""
        return self.depth.get(node, -1) * len(self.nodes) + node

    def path(self, origin: int, destination: int) -> list[int]:
        """With both ends. Between two APs it passes only switches, and is empty if none does."""
        if CS in (origin, destination):
            nodes = _way(self.parent, destination if origin == CS else origin, CS)
            return nodes[::-1] if origin == CS else nodes
        paths = [
            [origin, *_way(self._switch_tree(last), first, last), destination]
            for first in sorted(self.adjacent[origin], key=_order)
            for last in sorted(self.adjacent[destination], key=_order)
            if first < CS and last < CS and first in self._switch_tree(last)
        ]
        return min(paths, key=len, default=[])

    def upstream(self, ap: int) -> int | None:
        """The next AP on the way to the CS, past any switches."""
        node = self.parent.get(ap, CS)
        while node < CS:
            node = self.parent[node]
        return None if node == CS else node

    def downstream(self, node: int) -> list[int]:
        """The APs whose way to the CS next meets this node, past any switches."""
        below = ([each] if each > CS else self.downstream(each) for each in self.children[node])
        return sorted(ap for aps in below for ap in aps)

    def link_settings(self, one: int, other: int) -> LinkSettings:
        return self._exceptions.get(frozenset((one, other)), self._defaults)

    def settings_of_ap(self, ap: int) -> LinkSettings:
        """Those of the AP's own link."""
        return self.link_settings(ap, self._inward.get(ap, CS))

    def _find_children(self) -> None:
        #: The next node on each node's way to the CS. Empty where the CS has no link.
        self.parent = self._inward if self.has_server else {}
        self.children: dict[int, list[int]] = {node: [] for node in self.adjacent}
        for node in self.nodes:
            if node in self.parent:
                self.children[self.parent[node]].append(node)

    def _set_on_server(self, name: str, link: LinkSettings) -> None:
        if others := link.model_fields_set - {"compute_us"}:
            raise InputError(
                f"fronthaul.links.{name}.{min(others)}: the CS has only compute_us of its own; "
                "for a link, name both ends, as fronthaul.links.cs-ap0"
            )
        if link.model_fields_set:
            self.server_compute_us = link.compute_us

    def _switch_tree(self, root: int) -> dict[int, int]:
        """By switch: the next one on its shortest way to `root` that passes no other node."""
        if root not in self._switch_trees:
            self._switch_trees[root] = tree = {root: root}
            frontier = [root]
            for switch in frontier:
                new = [node for node in self.adjacent[switch] if node < CS and node not in tree]
                tree |= dict.fromkeys(new, switch)
                frontier += sorted(new, key=_order)
        return self._switch_trees[root]

    def _pairs(self, settings: FronthaulSettings) -> Iterable[tuple[int, ...]]:
        if settings.topology == "star":
            return ((CS, ap) for ap in self.all_aps)
        if settings.topology == "chain":
            return ((ap - 1, ap) for ap in self.all_aps)
        if settings.topology == "switch":
            return ((_FIRST_SWITCH, node) for node in (CS, *self.all_aps))
        listed = [
            self._ends(link, "fronthaul.topology")
            for link in settings.topology
            if self.receivers or not names_a_receiver(link)
        ]
        unlisted = set(self.all_aps[self.aps :]).difference(*listed)
        return [*listed, *((CS, receiver) for receiver in unlisted)]

    def _ends(self, link: str, key: str) -> tuple[int, ...]:
        ends = []
        for name in link.lower().split("-"):
            if names_a_receiver(name):
                ends.append(self._receiver(name, key))
                continue
            if re.fullmatch(r"sw\d{1,9}", name):
                ends.append(self._switch(name, key))
                continue
            if name != "cs" and not (re.fullmatch(r"ap\d{1,9}", name) and int(name[2:]) < self.aps):
                raise InputError(
                    f"{key}: there is no node {name!r}; the nodes are cs and the transmit APs, "
                    f"ap0 to ap{self.aps - 1}"
                )
            ends.append(CS if name == "cs" else int(name[2:]))
        if len(set(ends)) < len(ends):
            raise InputError(f"{key}: {link} links a node to itself")
        return tuple(ends)

    def _switch(self, name: str, key: str) -> int:
        if int(name[2:]) >= self.switches:
            raise InputError(
                f"{key}: there is no node {name!r}; a topology's switches are numbered from sw0, "
                f"with none left out, and this one has {self.switches}"
            )
        return _FIRST_SWITCH - int(name[2:])

    def _receiver(self, name: str, key: str) -> int:
        if int(name[2:]) >= self.receivers:
            raise InputError(
                f"{key}: there is no node {name!r}; the receive APs are rx0 to "
                f"rx{self.receivers - 1}"
            )
        return self.aps + int(name[2:])

    def _named_link(self, name: str) -> frozenset[int]:
        """`ap2` is short for that AP's own link."""
        key = f"fronthaul.links.{name}"
        ends = self._ends(name, key)
        if len(ends) == 1 and ends[0] in self._inward:
            ends = (ends[0], self._inward[ends[0]])
        if len(ends) != 2 or ends[1] not in self.adjacent[ends[0]]:
            raise InputError(f"{key}: the topology has no such link")
        return frozenset(ends)

    def _depths(self, root: int) -> dict[int, int]:
        depth, frontier = {root: 0}, [root]
        for node in frontier:
            for neighbour in self.adjacent[node]:
                if neighbour not in depth:
                    depth[neighbour] = depth[node] + 1
                    frontier.append(neighbour)
        unreached = (node for node in self.nodes if node != CS and node not in depth)
        if cut_off := [node_name(node, self.aps) for node in unreached]:
            more = f" and {len(cut_off) - 5} more" if len(cut_off) > 5 else ""
            raise InputError(
                f"fronthaul.topology: the topology is not connected: no path joins "
                f"{', '.join(cut_off[:5])}{more} to {node_name(root)}"
            )
        return depth


def _switch_count(settings: FronthaulSettings) -> int:
    if isinstance(settings.topology, str):
        return int(settings.topology == "switch")
    return len({int(each) for link in settings.topology for each in re.findall(r"sw(\d+)", link)})


def _order(node: int) -> tuple[bool, int]:
    return node > CS, abs(node)


def _way(following: dict[int, int], start: int, end: int) -> list[int]:
    nodes = [start]
    while nodes[-1] != end:
        nodes.append(following[nodes[-1]])
    return nodes
