"""Mixtures and stages of the data order, held to a plain count of the tokens that were trained on."""

import json
from collections import Counter
from fractions import Fraction
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrplan.data import Batches, DataError, DataOrder
from lrplan.data.permutation import permute
from lrplan.data.sampling import interleave, shuffle
from lrplan.data.sampling.mixture import Mixture


@pytest.fixture(scope="module")
def stores(module_shop):
    return {name: module_shop.prepare(module_shop.corpus(f"{name}-text"), name) for name in "abc"}


def mixture(stores, **weights):
    return Mixture.open({str(stores[name].path): weight for name, weight in weights.items() if weight})


def begin(stores, batch_size=4, seq_len=16, **weights):
    return DataOrder.begin(mixture(stores, **weights), seed=0, batch_size=batch_size, seq_len=seq_len)


def reloaded(order):
    return DataOrder.from_dict(json.loads(json.dumps(order.to_dict())))


def drawn(order, steps):
    rows = ((step, range(order.stage_at(step).batch_size)) for step in steps)
    return [(leg.name, i) for step, each in rows for leg, i in order.stage_at(step).sequences(step, each)]


def of(name, pairs):
    return [i for store, i in pairs if store == name]


@given(weights=st.lists(st.integers(1, 10**6), min_size=2, max_size=100), first=st.integers(0, 10**12))
@settings(max_examples=20)
def test_any_thousand_sequences_hold_each_share_to_a_hundredth(weights, first):
    places = [interleave.store_of(draw, weights) for draw in range(first, first + 1000)]
    before = interleave.counts(first, weights)
    for store, weight in enumerate(weights):
        counts = of(store, places)
        assert abs(len(counts) - 1000 * weight / sum(weights)) < 7
        assert counts == list(range(before[store], before[store] + len(counts)))


@given(size=st.integers(1, 3000))
def test_backwards_undoes_permute(size):
    assert permute(permute(np.arange(size), size, "key"), size, "key", backwards=True).tolist() == list(
        range(size)
    )


def test_a_row_is_read_from_its_own_store_in_the_order_that_store_has_alone(stores):
    order = begin(stores, a=7, b=3)
    pairs, batches = drawn(order, range(50)), Batches(order, stores["a"])
    for name, count in {"a": 140, "b": 60}.items():
        assert of(name, pairs) == of(name, drawn(begin(stores, **{name: 1}), range(50)))[:count]
    rows = np.concatenate([batches.train(step, range(4)) for step in range(50)]).tolist()
    assert rows == [stores[name].read("train", 16 * i, 16 * i + 17).tolist() for name, i in pairs]


def test_the_order_of_the_stores_and_the_scale_of_the_weights_do_not_matter(stores):
    assert begin(stores, a=7, b=3) == begin(stores, b=Fraction("0.3"), a=Fraction("0.7"))


def test_a_tiny_weight_is_drawn_in_time_or_refused(stores):
    order = begin(stores, a=1, b=Fraction("0.00001"))
    with pytest.raises(DataError, match=r"share of 1e-05 .* none of the 400 sequences"):
        order.require(100, allow_repeat=True)
    order.require(100_000, allow_repeat=True)
    assert order.tokens_by_store(100_000)["b"] == 4 * 16


def test_a_new_mixture_neither_repeats_nor_skips_and_each_stage_keeps_its_data(stores):
    second, _ = begin(stores, a=1, b=1).change(10, mixture(stores, a=2, b=1), 4, 16)
    third, _ = second.change(25, mixture(stores, b=1, c=1), 4, 16)
    assert drawn(reloaded(third), range(25)) == drawn(second, range(25))
    pairs = drawn(third, range(35))
    for name, count in {"a": 20 + 40, "b": 20 + 20 + 20, "c": 20}.items():
        assert of(name, pairs) == of(name, drawn(begin(stores, **{name: 1}), range(35)))[:count]
        assert third.tokens_by_store(35)[name] == 16 * count


STAGE = st.tuples(
    st.integers(0, 8),  # steps
    st.sampled_from([2, 6, 12]),
    st.sampled_from([4, 8, 12, 16, 19]),
    st.tuples(*[st.integers(0, 3)] * 3).filter(any),
    st.sampled_from([0, 0, 3]),  # batches to leave out
    st.integers(1, 3),  # the seed
)


@given(stages=st.lists(STAGE, min_size=2, max_size=4), seed=st.integers(0, 999))
@settings(max_examples=15)
def test_any_stages_stops_and_process_counts_see_the_unbroken_runs_text_once(stores, stages, seed):
    random = Random(seed)
    order, first, seen, targets = None, 0, [], Counter()
    for steps, batch_size, seq_len, weights, skips, shuffling in stages:
        now = mixture(stores, **dict(zip("abc", weights, strict=True)))
        if order is None:
            order = DataOrder.begin(now, seed=shuffling, batch_size=batch_size, seq_len=seq_len)
        else:
            order, _ = order.change(first, now, batch_size, seq_len, skips, shuffling)
        if max(use.passes for use in order.uses(first + steps)) > 1:
            break
        for step in range(first, first + steps):
            if step == first or random.random() < 0.2:  # a new start
                processes = random.choice([n for n in (1, 2, 3, 6) if batch_size % n == 0])
                ranks = [Batches(reloaded(order), now.stores[0]) for _ in range(processes)]
            share = batch_size // processes
            parts = [rank.train(step, range(n * share, (n + 1) * share)) for n, rank in enumerate(ranks)]
            seen.append(np.concatenate(parts).tolist())
            for name, i in drawn(order, [step]):
                targets.update((name, i * seq_len + at) for at in range(1, seq_len + 1))
        first += steps
    unbroken = Batches(order, now.stores[0])
    assert seen == [unbroken.train(s, range(order.stage_at(s).batch_size)).tolist() for s in range(first)]
    assert set(targets.values()) <= {1}
    assert +Counter(order.tokens_by_store(first)) == Counter(name for name, _ in targets)


@pytest.mark.parametrize("lengths", [(16, 8), (8, 32), (8, 12, 19), (19, 12, 24, 4)])
def test_after_a_change_of_length_the_pass_ends_with_exactly_the_untouched_sequences(
    stores, lengths, monkeypatch
):
    monkeypatch.setattr(shuffle, "SEGMENT", 100)
    order, step = begin(stores, 1, lengths[0], a=1), 0
    touched = np.zeros(stores["a"].train_tokens, bool)
    for old, new in pairwise(lengths):
        for _, i in drawn(order, range(step, step + 70)):
            touched[i * old : (i + 1) * old] = True
        step += 70
        order, _ = order.change(step, mixture(stores, a=1), 1, new)
    count = (len(touched) - 1) // new
    left = [i for i in range(count) if not touched[i * new : (i + 1) * new].any()]
    end = step + len(left)
    assert sorted(of("a", drawn(order, range(step, end)))) == left
    order.require(end, allow_repeat=False)
    with pytest.raises(DataError, match="--allow-repeat"):
        order.require(end + 1, allow_repeat=False)
    assert sorted(of("a", drawn(order, range(end, end + count)))) == list(range(count))


@given(
    stages=st.lists(st.tuples(st.integers(0, 60), st.integers(0, 2), st.booleans()), min_size=1, max_size=4),
    last_seed=st.integers(3, 99),
)
@settings(max_examples=15)
def test_a_new_seed_orders_anew_exactly_the_sequences_that_are_unseen(stores, stages, last_seed):
    order, step = begin(stores, 1, a=1), 20
    for steps, seed, has_a in stages:
        before = drawn(order, range(step))
        order = reloaded(order.change(step, mixture(stores, a=has_a, b=1), 1, 16, seed=seed)[0])
        assert drawn(order, range(step)) == before
        step += steps
    seen, count = of("a", drawn(order, range(step))), (stores["a"].train_tokens - 1) // 16
    rest, alone = range(step, step + count - len(seen)), mixture(stores, a=1)
    same, other = (reloaded(order.change(step, alone, 1, 16, seed=seed)[0]) for seed in (None, last_seed))
    assert drawn(other, rest)[:10] != drawn(same, rest)[:10]
    for each in (same, other):
        assert sorted(seen + of("a", drawn(each, rest))) == list(range(count))
        each.require(rest.stop, allow_repeat=False)
        with pytest.raises(DataError, match="--allow-repeat"):
            each.require(rest.stop + 1, allow_repeat=False)


def test_a_record_whose_earlier_lengths_have_no_seed_can_take_a_new_one(stores):
    order, _ = begin(stores, 1, a=1).change(40, mixture(stores, a=1), 1, 8)
    record = order.to_dict()
    record["stages"][1]["legs"][0]["spent"] = [[16, 40]]
    new, old = (
        each.change(90, mixture(stores, a=1), 1, 8, seed=5)[0]
        for each in (order, DataOrder.from_dict(record))
    )
    assert drawn(old, range(400)) == drawn(new, range(400))


@pytest.mark.parametrize(("seq_len", "seed"), [(12, 0), (8, 1), (12, 1)])
def test_a_store_that_grows_after_a_change_of_length_or_seed_repeats_nothing(shop, seq_len, seed):
    text = shop.corpus()
    small = shop.prepare(text, max_tokens=2000)
    order = DataOrder.begin(small, seed=0, batch_size=1, seq_len=8)
    order, _ = order.change(40, Mixture.of(small), 1, seq_len, seed=seed)
    order, _ = order.change(70, Mixture.of(shop.prepare(text, max_tokens=5000)), 1, seq_len)
    steps = range(next(n for n in range(70, 1000) if max(use.passes for use in order.uses(n + 1)) > 1))
    lengths = [order.stage_at(step).seq_len for step in steps]
    places = [i * n + at for (_, i), n in zip(drawn(order, steps), lengths, strict=True) for at in range(n)]
    assert len(set(places)) == len(places) > 4500


def test_stores_that_cannot_be_mixed_are_refused(stores, shop):
    other = shop.prepare(shop.corpus(), "other", tokenizer="bpe:300")
    with pytest.raises(DataError, match="another tokenizer"):
        mixture(stores | {"d": other}, a=1, d=1)
    part, whole = shop.prepare(shop.corpus(), "part", max_tokens=3000), shop.prepare(shop.corpus(), "whole")
    with pytest.raises(DataError, match="would repeat"):
        mixture({"a": whole, "d": part}, a=1, d=1)


def test_two_stores_with_one_folder_name_get_two_names(shop):
    both = {name: shop.prepare(shop.corpus(f"{name}-text"), f"{name}/store") for name in "ab"}
    assert begin(both, a=1, b=3).stages[0].shares == {"a-store": 0.25, "b-store": 0.75}
