"""What the results show, in a few plain sentences."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from arm_envs.task.definition import SPEED_TOLERANCE
from benchmarks.common.scoring.methods import (
    LENGTH,
    OVERSPEED,
    PEAK_SPEED,
    RELIABLE,
    SCORINGS,
    SETTLE,
    SUCCESS,
    TIME,
    Score,
    Scoring,
)
from benchmarks.run.results import LATENCY, Result, margin_text, wilson_interval
from benchmarks.run.tables import settle_bounds

_MOST_NAMES = 6  # in a list of agents. Of more, half as many are named and the rest are counted
_MOST_SCENARIOS = 3  # with a sentence each. Of more, only the first and the hardest get one
_TIE = 0.02  # scores within this fraction of the best count as equal
_TIMING_TIE = 0.1

ByAgent = dict[str, list[Result]]


def findings(
    results: Sequence[Result], margins: Sequence[Result] = (), scoring: Scoring = SCORINGS["reach"]
) -> list[str]:
    """For one task's results, without the baselines. Agents are compared on the same episodes."""
    scored = [result for result in results if not result["error"]]
    points = []
    for scenario in main_scenarios(scored, scoring):
        for place, by_agent in _comparable_groups(
            [each for each in scored if each["scenario"] == scenario]
        ):
            ranges = [
                _range(by_agent, score)
                for score in dict.fromkeys([*scoring.headlines, *scoring.accuracy])
                if score is not SUCCESS
            ]
            if LENGTH in scoring.columns and len(set(_means(by_agent, LENGTH.key).values())) > 1:
                ranges.append("Some episodes ended early, and their returns cover fewer steps.")
            first, *rest = *_success(by_agent, scoring), *_speed_limits(by_agent)
            points.append(" ".join([f"{_setting(place, scenario)}, {first}", *rest, *ranges]))
    return [*points, *_reliable_agents(results), *_latency(margins, scoring), *_failures(results)]


def hardest_scenario(scored: Sequence[Result], scoring: Scoring) -> str:
    """The one with the worst headline scores, and among equals the slowest to settle."""
    groups = _grouped(scored, "scenario")
    scores = [each for each in (*scoring.headlines, SETTLE) if scored[0][each.key] is not None]
    return min(groups, key=lambda s: [each.sign * _mean(groups[s], each.key) for each in scores])


def main_scenarios(scored: Sequence[Result], scoring: Scoring) -> list[str]:
    """The scenarios that the report opens with."""
    if len(names := list(_grouped(scored, "scenario"))) <= _MOST_SCENARIOS:
        return names
    return [*dict.fromkeys([names[0], hardest_scenario(scored, scoring)])]


def _comparable_groups(results: Sequence[Result]) -> list[tuple[str, ByAgent]]:
    """One group for all arms if every agent has played them all, or else one for each arm."""
    arms, by_agent = _grouped(results, "env"), _grouped(results, "agent")
    if len(arms) > 1 and all(len(own) == len(arms) for own in by_agent.values()):
        return [("both arms" if len(arms) == 2 else f"all {len(arms)} arms", by_agent)]
    return [(env, _grouped(own, "agent")) for env, own in arms.items()]


def _setting(place: str, scenario: str) -> str:
    if scenario == "nominal":
        return f"On {place} with no disturbances"
    return f"On {place} in the {scenario} scenario"


def _range(by_agent: ByAgent, score: Score) -> str:
    """The least and the most. Agents whose scores read the same are named together."""
    values, groups = _means(by_agent, score.key), dict[str, list[str]]()
    for agent in sorted(values, key=values.__getitem__):
        groups.setdefault(_amount(score, values[agent]), []).append(agent)
    (least, lowest), *others = groups.items()
    subject = f"The {score.statistic} {score.name}".replace("  ", " ")
    if not others:
        return f"{subject} was {least}{' for every agent' * (len(by_agent) > 1)}."
    most, highest = others[-1]
    return (
        f"{subject} was lowest for {_list(lowest)}, at {least}, "
        f"and highest for {_list(highest)}, at {most}."
    )


def _success(by_agent: ByAgent, scoring: Scoring) -> Iterator[str]:
    """The first sentence has no capital, as it may open with an agent's name."""
    rates = _means(by_agent, SUCCESS.key)
    best = max(rates.values())
    if not best:
        who = "no agent ever" if len(by_agent) > 1 else f"{_list(list(by_agent))} never"
        yield f"{who} succeeded."
        return
    leaders = [agent for agent, rate in rates.items() if rate > best - 1e-12]
    achieved = scoring.achieved.format("all" if best == 1 else f"{_percent(best)} of")
    if best < 1 and len(leaders) < len(by_agent):
        yield f"{_some(leaders, by_agent)} did best, and {achieved}."
    else:
        yield f"{_some(leaders, by_agent)} {achieved}."

    episodes = sum(result["episodes"] for result in by_agent[leaders[0]])
    low = wilson_interval(best, episodes)[0]
    tied = [agent for agent, rate in rates.items() if wilson_interval(rate, episodes)[1] >= low]
    if close := [agent for agent in tied if agent not in leaders]:
        yield f"The lead over {_list(close)} is small enough to be chance."
    if SETTLE in scoring.columns:
        settle = _means({agent: by_agent[agent] for agent in tied}, SETTLE.key)
        soonest, about = _least(settle, _TIE)
        seconds = f"{about}{min(settle.values()):.2f} s on average"
        yield (
            f"Of these {len(tied)}, {soonest} settled soonest, in {seconds}."
            if len(tied) > 1
            else f"It settled in {seconds}."
        )
    if best >= RELIABLE and (weak := [agent for agent, rate in rates.items() if rate < RELIABLE]):
        yield f"The success rate was below {RELIABLE:.0%} for {_some(weak, by_agent)}."


def _speed_limits(by_agent: ByAgent) -> Iterator[str]:
    results = [result for own in by_agent.values() for result in own]
    limited = [result for result in results if result.get(PEAK_SPEED.key) is not None]
    if not limited:
        return
    yield from settle_bounds(results)
    rates = _means(_grouped(limited, "agent"), OVERSPEED.key)
    if too_fast := [agent for agent, rate in rates.items() if rate]:
        share = "up to " * (len(too_fast) > 1) + _percent(max(rates.values()))
        yield (
            f"With {_list(too_fast)}, a joint passed {SPEED_TOLERANCE:g} times its speed limit in "
            f"{share} of the episodes, which count as failures."
        )
    else:
        peak = max(each[PEAK_SPEED.key] for each in limited)
        yield f"The fastest that any joint went was {peak:.0%} of its speed limit."


def _reliable_agents(results: Sequence[Result]) -> Iterator[str]:
    by_agent, tasks = _grouped(results, "agent"), {(r["env"], r["scenario"]) for r in results}
    reliable = {
        agent: own
        for agent, own in by_agent.items()
        if sum((result["success_rate"] or 0) >= RELIABLE for result in own) == len(tasks)
    }
    goal = f"succeeded in at least {RELIABLE:.0%} of the episodes"
    goal += " on every arm" * (len(_grouped(results, "env")) > 1)
    goal += " in every scenario" * (len(_grouped(results, "scenario")) > 1)
    if len(reliable) > 1:
        times, chatter = _means(reliable, TIME.key), _means(reliable, "chatter_mean")
        cheapest, about = _least(times, _TIMING_TIE)
        least, slowest = min(times.values()), max(times, key=times.__getitem__)
        text = (
            f"Of the {len(reliable)} agents that {goal}, {cheapest} needed the least compute time, "
            f"{about}{_amount(TIME, least)} for each control step."
        )
        if times[slowest] > least * (1 + _TIMING_TIE):
            text += f" The slowest was {slowest}, with {_amount(TIME, times[slowest])}."
        smoothest, about = _least(chatter, _TIE)
        yield (
            f"{text} The smoothest torques came from {smoothest}, and changed by {about}"
            f"{100 * min(chatter.values()):.1f}% of a motor's limit from one step to the next."
        )
    elif len(by_agent) > 1 and len(tasks) > 1:
        yield f"{f'Only {_list(list(reliable))}' if reliable else 'No agent'} {goal}."


def _latency(margins: Sequence[Result], scoring: Scoring) -> Iterator[str]:
    for place, by_agent in _comparable_groups(margins):
        least = {
            agent: min(-1.0 if each["margin"] is None else each["margin"] for each in own)
            for agent, own in by_agent.items()
        }
        sentences, goal = [], scoring.requirement.words
        for margin in dict.fromkeys([max(least.values()), min(least.values())]):
            names = _list([agent for agent, own in least.items() if own == margin])
            if margin < 0:
                sentences.append(f"{names} fell short of {goal} even with no latency.")
            elif margin == 0:
                first = margin_text(LATENCY.values[1])
                sentences.append(f"{names} fell short of {goal} with as little as {first} ms.")
            else:
                extent = f"{'only ' * bool(sentences)}up to {1000 * margin:.0f} ms"
                extent += ", the most that was tried" * (margin == LATENCY.values[-1])
                sentences.append(f"{names} kept {goal} {extent}.")
            goal = "that"
        yield f"On {place} with latency as the only disturbance, {' By contrast, '.join(sentences)}"


def _failures(results: Sequence[Result]) -> Iterator[str]:
    if failed := list(_grouped([result for result in results if result["error"]], "agent")):
        yield f"Scores are missing where {_list(failed)} failed to run."


def _least(values: dict[str, float], tie: float) -> tuple[str, str]:
    """The agents that tie for the least value, and "about " if there are several."""
    best = min(values.values())
    ranked = sorted(values, key=values.__getitem__)
    names = [name for name in ranked if values[name] <= best * (1 + tie)]
    return _list(names), "about " * (len(names) > 1)


def _amount(score: Score, value: float) -> str:
    if score.unit == "%":
        return _percent(value)
    return f"{score.written(value)} {score.unit}".strip().replace("<", "less than ")


def _some(names: list[str], by_agent: ByAgent) -> str:
    if len(names) <= _MOST_NAMES:
        return _list(names)
    return (
        f"{'all' if len(names) == len(by_agent) else f'{len(names)} of the'} {len(by_agent)} agents"
    )


def _list(names: list[str]) -> str:
    *first, last = (
        names
        if len(names) <= _MOST_NAMES
        else [*names[: _MOST_NAMES // 2], f"{len(names) - _MOST_NAMES // 2} others"]
    )
    return f"{', '.join(first)} and {last}" if first else last


def _percent(rate: float) -> str:
    """Never rounded to all or nothing."""
    return f"{100 * rate:.0f}%" if rate in (0, 1) else f"{min(max(100 * rate, 0.1), 99.9):.1f}%"


def _grouped(results: Sequence[Result], key: str) -> ByAgent:
    groups: ByAgent = {}
    for result in results:
        groups.setdefault(result[key], []).append(result)
    return groups


def _means(by_agent: ByAgent, score: str) -> dict[str, float]:
    return {agent: _mean(own, score) for agent, own in by_agent.items()}


def _mean(results: Sequence[Result], score: str) -> float:
    return fmean(result[score] for result in results)
