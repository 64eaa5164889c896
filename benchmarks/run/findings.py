"""Who won what, in a few sentences."""

from collections.abc import Callable, Iterator, Sequence
from statistics import fmean

from benchmarks.ground.console.tables import digits
from benchmarks.ground.scoring.kinds import KINDS, RELIABLE, SETTLE, SUCCESS, Kind, Score
from benchmarks.run.row import wilson_interval
from benchmarks.run.sweeps import LATENCY, margin_text
from benchmarks.run.tables import Result, capital

_NAMED = 6  # agents in a list. Of more, half as many are named and the rest counted
_TOLD = 3  # scenarios. Of more, only the first and the hardest get a sentence
_LEVEL = 0.02  # scores within this share of the best are a draw
_TIMING_LEVEL = 0.1

Field = dict[str, list[Result]]  # each agent's results


def findings(
    results: Sequence[Result], margins: Sequence[Result] = (), kind: Kind = KINDS["reach"]
) -> list[str]:
    """Of one kind of task. Agents are compared only on the same episodes. Leave the floors out."""
    scored = [result for result in results if not result["error"]]
    sentences = []
    for scenario in _worth_telling(scored, kind):
        for place, field in _fields([each for each in scored if each["scenario"] == scenario]):
            first, *rest = (
                _contest(field, kind) if score is SUCCESS else _spread(field, score)
                for score in kind.headlines
            )
            sentences.append(
                " ".join([f"Under {scenario} on {place}, {first}", *map(capital, rest)])
            )
    return [*sentences, *_all_round(results, kind), *_latency(margins, kind), *_failures(results)]


def hardest_scenario(scored: Sequence[Result], kind: Kind) -> str:
    """The one with the worst headline scores, and among equals the slowest to settle."""
    groups, scores = _grouped(scored, "scenario"), (*kind.headlines, SETTLE)
    return min(groups, key=lambda s: [each.sign * _mean(groups[s], each.key) for each in scores])


def _worth_telling(scored: Sequence[Result], kind: Kind) -> list[str]:
    if len(names := list(_grouped(scored, "scenario"))) <= _TOLD:
        return names
    return [*dict.fromkeys([names[0], hardest_scenario(scored, kind)])]


def _fields(results: Sequence[Result]) -> list[tuple[str, Field]]:
    """All arms as one if every agent has played them all, and else each by itself."""
    arms, field = _grouped(results, "env"), _grouped(results, "agent")
    if len(arms) > 1 and all(len(own) == len(arms) for own in field.values()):
        return [("both arms" if len(arms) == 2 else f"all {len(arms)} arms", field)]
    return [(env, _grouped(own, "agent")) for env, own in arms.items()]


def _spread(field: Field, score: Score) -> str:
    """The least and the most. Agents whose scores read the same are named together."""
    values, groups = _means(field, score.key), dict[str, list[str]]()
    for agent in sorted(values, key=values.__getitem__):
        value = values[agent]
        text = _percent(value) if score.unit == "%" else f"{score.written(value)} {score.unit}"
        groups.setdefault(text, []).append(agent)
    least, *others = (f"{text} for {_list(names)}" for text, names in groups.items())
    extent = f"ranges from {least}, to {others[-1]}" if others else f"is {least}"
    return f"the {score.name} {extent}."


def _contest(field: Field, kind: Kind) -> str:
    # After another score's sentence, this one gets a capital, which an agent's name must not.
    opening = "counting whole episodes, " * (kind.headlines[0] is not SUCCESS)
    return opening + _success(field, settles=SETTLE in kind.columns)


def _success(field: Field, settles: bool) -> str:
    rates = {agent: _mean(own, "success_rate") for agent, own in field.items()}
    best, settle = max(rates.values()), _means(field, "settle_time_mean")
    if not best:
        return f"{'no agent ever' if len(field) > 1 else f'{_list(list(field))} never'} succeeds."
    leaders = [agent for agent, rate in rates.items() if rate > best - 1e-12]
    if len(field) == 1:
        (agent,) = field
        settling = f", and a settle time of {settle[agent]:.2f} s" * settles
        return f"{agent} has {_percent(best)} success{settling}."

    episodes = sum(result["episodes"] for result in field[leaders[0]])
    low = wilson_interval(best, episodes)[0]
    level = [agent for agent, rate in rates.items() if wilson_interval(rate, episodes)[1] >= low]
    who = _list(leaders) if len(leaders) <= _NAMED else f"{len(leaders)} of {len(field)} agents"
    text = f"{who} {'tie at' if leaders[1:] else 'leads with'} {_percent(best)} success"
    if close := [agent for agent in level if agent not in leaders]:
        text += f", and {_list(close)} {'are' if close[1:] else 'is'} too close to tell apart"
    if settles and len(level) > 1:
        quickest = _least({agent: settle[agent] for agent in level}, _LEVEL, "{:.2f} s".format)
        text += f". Of these, the soonest to settle {quickest}"
    if weak := [agent for agent, rate in rates.items() if rate < RELIABLE]:
        count = "All" if len(weak) == len(field) else f"{len(weak)} of {len(field)}"
        text += f". {count} {'stay' if weak[1:] else 'stays'} below {RELIABLE:.0%}"
    return text + "."


def _all_round(results: Sequence[Result], kind: Kind) -> Iterator[str]:
    field, tasks = _grouped(results, "agent"), {(r["env"], r["scenario"]) for r in results}
    reliable = {
        agent: own
        for agent, own in field.items()
        if sum((result["success_rate"] or 0) >= RELIABLE for result in own) == len(tasks)
    }
    rate = f"{RELIABLE:.0%}" + " success" * (len(kind.headlines) > 1)
    goal = f"{rate} or more" + " on every arm and scenario" * (len(tasks) > 1)
    if len(reliable) > 1:
        times, chatter = _means(reliable, "predict_time_median"), _means(reliable, "chatter_mean")
        cheapest = _least(
            times, _TIMING_LEVEL, lambda seconds: f"{digits(1e6 * seconds)} µs a call"
        )
        yield (
            f"Of the {len(reliable)} agents at {goal}, the cheapest {cheapest}, and the "
            f"smoothest {_least(chatter, _LEVEL, '{:.3f} a step'.format)}."
        )
    elif len(field) > 1 and len(tasks) > 1:
        yield f"{f'Only {_list(list(reliable))}' if reliable else 'No agent'} is at {goal}."


def _latency(margins: Sequence[Result], kind: Kind) -> Iterator[str]:
    for place, field in _fields(margins):
        least = {
            agent: min(-1.0 if each["margin"] is None else each["margin"] for each in own)
            for agent, own in field.items()
        }
        widest, narrowest = max(least.values()), min(least.values())
        parts = []
        for margin in dict.fromkeys([widest, narrowest]):
            names = [agent for agent, own in least.items() if own == margin]
            if margin < 0:
                extent = "not even with no latency"
            elif margin == 0:
                extent = f"not even at {margin_text(LATENCY.values[1])} ms"
            else:
                extent = f"{'only ' * (margin < widest)}up to {1000 * margin:.0f} ms"
                extent += ", the most that was tried," * (margin == LATENCY.values[-1])
            parts.append(f"{extent} for {_list(names)}")
        yield f"With latency alone on {place}, {kind.bar.words} holds {'; but '.join(parts)}."


def _failures(results: Sequence[Result]) -> Iterator[str]:
    if failed := list(_grouped([result for result in results if result["error"]], "agent")):
        yield f"Failed to run, with no score where that happened: {_list(failed)}."


def _least(values: dict[str, float], level: float, written: Callable[[float], str]) -> str:
    best = min(values.values())
    names = [
        name
        for name in sorted(values, key=values.__getitem__)
        if values[name] <= best * (1 + level)
    ]
    verb, about = ("are", "about ") if names[1:] else ("is", "")
    return f"{verb} {_list(names)} ({about}{written(best)})"


def _list(names: list[str]) -> str:
    *first, last = (
        names
        if len(names) <= _NAMED
        else [*names[: _NAMED // 2], f"{len(names) - _NAMED // 2} more"]
    )
    return f"{', '.join(first)} and {last}" if first else last


def _percent(rate: float) -> str:
    """Never rounded to all or nothing."""
    return f"{100 * rate:.0f}%" if rate in (0, 1) else f"{min(max(100 * rate, 0.1), 99.9):.1f}%"


def _grouped(results: Sequence[Result], key: str) -> Field:
    groups: Field = {}
    for result in results:
        groups.setdefault(result[key], []).append(result)
    return groups


def _means(field: Field, score: str) -> dict[str, float]:
    return {agent: _mean(own, score) for agent, own in field.items()}


def _mean(results: Sequence[Result], score: str) -> float:
    return fmean(result[score] for result in results)
