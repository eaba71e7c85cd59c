import json
import shlex
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrplan.data import Batches, DataError, DataOrder, TokenStore
from lrplan.data.sampling.mixture import Mixture

B, L = 4, 16
ROWS = range(B)


def begin(store, seed=0):
    return DataOrder.begin(store, seed=seed, batch_size=B, seq_len=L)


def ids(order, start, stop):
    return [i for step in range(start, stop) for _, i in order.sequences(step, ROWS)]


def branch_on(order, step, store):
    return order.change(step, Mixture.of(store), B, L)


def sequences(store):
    return (store.train_tokens - 1) // L


@pytest.fixture(scope="module")
def stages(module_shop):
    """One store, as it was after each of three prepares."""
    text = module_shop.corpus()
    return [module_shop.prepare(text, max_tokens=tokens, val_fraction=0.3) for tokens in (1000, 2500, 6000)]


def test_a_row_is_the_sequences_tokens_and_the_next_one(shop):
    store = shop.prepare(shop.corpus())
    flat = np.concatenate([np.fromfile(path, "<u2") for path in sorted(store.path.glob("train-*.bin"))])
    order = begin(store)
    for step in range(50):
        batch = Batches(order, store).train(step, ROWS)
        assert batch.dtype == np.int64
        assert batch.tolist() == [flat[i * L : i * L + L + 1].tolist() for i in ids(order, step, step + 1)]


@given(seed=st.integers(-(2**70), 2**70), batch_size=st.integers(9, 99), seq_len=st.integers(20, 300))
def test_each_pass_has_every_sequence_once(stages, seed, batch_size, seq_len):
    order = DataOrder.begin(stages[2], seed=seed, batch_size=batch_size, seq_len=seq_len)
    count = (stages[2].train_tokens - 1) // seq_len
    drawn = [i for s in range(2 * count // batch_size + 1) for _, i in order.sequences(s, range(batch_size))]
    assert sorted(drawn[:count]) == sorted(drawn[count : 2 * count]) == list(range(count))


def test_passes_and_seeds_have_different_orders(stages):
    count = sequences(stages[0])
    drawn = ids(begin(stages[0]), 0, count)
    assert drawn[:count] not in (drawn[count : 2 * count], ids(begin(stages[0], 1), 0, count)[:count])


def test_processes_get_slices_of_the_same_batch(stages):
    batches = Batches(begin(stages[2]), stages[2])
    halves = [batches.train(7, range(0, 2)), batches.train(7, range(2, 4))]
    assert np.array_equal(np.concatenate(halves), batches.train(7, ROWS))
    with pytest.raises(DataError, match=r"range\(4\)"):
        batches.train(7, range(2, 5))


def test_a_run_of_100_steps_and_one_of_200_share_their_first_100_batches(shop):
    short = shop.prepare(shop.corpus(), max_tokens=100 * B * L + 1)
    long = shop.prepare(shop.corpus(), max_tokens=200 * B * L + 1)
    begin(short).require(100, allow_repeat=False)
    begin(long).require(200, allow_repeat=False)
    first, second = Batches(begin(short), short), Batches(begin(long), long)
    assert all(np.array_equal(first.train(s, ROWS), second.train(s, ROWS)) for s in range(100))


def test_a_repeating_run_resumes_on_the_same_batches_after_growth(stages):
    order = DataOrder.from_dict(json.loads(json.dumps(begin(stages[0]).to_dict())))
    before, after = Batches(begin(stages[0]), stages[0]), Batches(order, stages[2])
    assert max(use.passes for use in order.uses(60)) > 3
    assert all(np.array_equal(before.train(s, ROWS), after.train(s, ROWS)) for s in range(60))
    assert after.val_sequences == before.val_sequences < begin(stages[2]).val_sequences


def test_a_branch_on_the_same_store_is_the_unbroken_run(stages):
    order = begin(stages[1])
    assert (
        branch_on(order, 10, stages[1])
        == branch_on(order, 0, stages[1])
        == branch_on(order, 90, stages[1])
        == (order, [])
    )


def test_a_branch_on_a_grown_store_is_an_unbroken_run_on_that_store(stages):
    branch, notes = branch_on(begin(stages[0]), 10, stages[2])
    assert ids(branch, 0, 200) == ids(begin(stages[2]), 0, 200)
    assert "grown" in notes[0]


@settings(max_examples=20)
@given(first=st.integers(1, 70), second=st.integers(0, 70))
def test_branches_on_a_growing_store_repeat_nothing_while_unseen_data_is_left(stages, first, second):
    order = begin(stages[0])
    for step, store in ((first, stages[1]), (first + second, stages[2])):
        past = ids(order, 0, step)
        order = DataOrder.from_dict(branch_on(order, step, store)[0].to_dict())
        unseen = set(range(sequences(store))) - set(past)
        assert ids(order, 0, step) == past
        assert set(ids(order, step, step + len(unseen) // B + 1)[: len(unseen)]) == unseen
        last = step + len(unseen) // B
        order.require(last, allow_repeat=False)
        with pytest.raises(DataError, match="--allow-repeat"):
            order.require(last + 1, allow_repeat=False)


def test_repeats_after_a_growth_do_not_replay_the_parents_repeats(stages):
    old, new = sequences(stages[0]), sequences(stages[1])
    branch, _ = branch_on(begin(stages[0]), 40, stages[1])
    parents = ids(begin(stages[0]), 0, 40)
    again = ids(branch, 40, 200)[new - old : new]
    assert sorted(again) == list(range(old))
    assert again not in (parents[:old], parents[old : 2 * old])


def test_a_store_prepared_afresh_with_more_tokens_counts_as_grown(shop):
    small = shop.prepare(shop.corpus(), "small", max_tokens=3000)
    large = shop.prepare(shop.corpus(), "large", max_tokens=9000)
    order, expected = begin(small), Batches(begin(small), small).validation(range(3))
    shutil.rmtree(small.path)
    branch, notes = branch_on(order, 20, large)
    drawn = ids(branch, 0, sequences(large) // B)
    assert len(set(drawn)) == len(drawn)
    assert "overlap" not in " ".join(notes)
    assert np.array_equal(Batches(branch, large).validation(range(3)), expected)


def test_another_store_starts_afresh_keeps_the_validation_and_can_be_left_again(shop):
    first, other = shop.prepare(shop.corpus("a"), "first"), shop.prepare(shop.corpus("b"), "other")
    order = begin(first)
    branch, notes = branch_on(order, 10, other)
    assert "cannot be ruled out" in notes[0]
    assert branch.path == other.path
    on_first, on_other, batches = Batches(order, first), Batches(begin(other), other), Batches(branch, other)
    assert np.array_equal(batches.train(9, ROWS), on_first.train(9, ROWS))
    assert np.array_equal(batches.train(10, ROWS), on_other.train(0, ROWS))
    assert np.array_equal(batches.validation(range(9)), on_first.validation(range(9)))

    back, notes = branch_on(branch, 25, first)
    assert "left it at step 10" in notes[0]
    assert ids(back, 25, 40) == ids(order, 10, 25)
    assert [split.path for split in branch.validated] == [str(first.path), str(other.path)]
    early, notes = branch_on(branch, 5, first)
    assert (early.stages, early.validated, notes) == (order.stages, order.validated, [])

    shutil.rmtree(first.path)
    with pytest.raises(DataError, match=r"needs the val tokens of .*first"):
        Batches(branch, other)


def test_a_smaller_store_of_the_same_text_is_refused(stages):
    with pytest.raises(DataError, match="nothing new"):
        branch_on(begin(stages[2]), 10, stages[0])


def test_another_tokenizer_is_refused(shop):
    store = shop.prepare(shop.corpus())
    other = shop.prepare(shop.corpus(), "other", tokenizer="bpe:320")
    for use in (lambda: branch_on(begin(store), 3, other), lambda: Batches(begin(store), other)):
        with pytest.raises(DataError, match=f"another tokenizer.*--tokenizer {store.path}"):
            use()


def test_a_moved_store_resumes_and_another_does_not(shop):
    store = shop.prepare(shop.corpus())
    order, expected = begin(store), Batches(begin(store), store).train(3, ROWS)
    moved = TokenStore.open(store.path.rename(shop.folder / "moved"))
    assert np.array_equal(Batches(order, moved).train(3, ROWS), expected)
    assert (order.moved_to(moved).path, order.moved_to(moved).val_path) == (moved.path, str(moved.path))
    with pytest.raises(DataError, match="tokens differ"):
        Batches(order, shop.prepare(shop.corpus("b", each=200), "larger"))
    with pytest.raises(DataError, match=f"the run's store had {store.train_tokens:,}"):
        Batches(order, shop.prepare(shop.corpus(), "smaller", max_tokens=500))


def test_validation_is_the_entire_split_shuffled_alike_for_every_seed(stages):
    store = stages[2]
    one, two = Batches(begin(store, 1), store), Batches(begin(store, 2), store)
    rows = one.validation(range(one.val_sequences)).tolist()
    in_order = [store.read("val", at, at + L + 1).tolist() for at in range(0, store.val_tokens - L, L)]
    assert rows == two.validation(range(two.val_sequences)).tolist() != in_order
    assert sorted(rows) == sorted(in_order)


def test_a_run_that_would_repeat_is_given_a_command_that_makes_it_fit(shop, cli):
    text = shop.file(
        "it's here/a.jsonl",
        shop.corpus(files=1, each=400).joinpath("000.jsonl").read_text().replace('"text"', '"body"'),
    )
    store = shop.prepare(text, "a store", max_tokens=2000, text_column="body")
    begin(store).require(100, allow_repeat=True)
    with pytest.raises(
        DataError, match=rf"{100 * B / sequences(store):.2f} passes(?s:.*)--allow-repeat"
    ) as refusal:
        begin(store).require(100, allow_repeat=False)
    command = shlex.split(str(refusal.value).splitlines()[1])
    assert command[-2:] == ["--max-tokens", "6401"]
    assert cli(*command[1:]).code == 0
    begin(TokenStore.open(store.path)).require(100, allow_repeat=False)


def test_stores_that_are_too_small_say_what_is_missing(shop):
    store = shop.prepare(shop.corpus(each=20))
    with pytest.raises(DataError, match="source has been read to the end"):
        begin(store).require(1000, allow_repeat=False)
    with pytest.raises(DataError, match="too small for one batch"):
        DataOrder.begin(store, seed=0, batch_size=1000, seq_len=L).require(1, allow_repeat=True)
    with pytest.raises(DataError, match=r"one validation sequence.*--val-fraction"):
        DataOrder.begin(store, seed=0, batch_size=1, seq_len=store.val_tokens).require(1, allow_repeat=True)


def test_an_unknown_order_is_refused_by_name(stages):
    record = begin(stages[0]).to_dict()
    with pytest.raises(DataError, match=r"'feistel-v2'.*Upgrade"):
        DataOrder.from_dict({**record, "order": "feistel-v2"})
    with pytest.raises(DataError, match="damaged"):
        DataOrder.from_dict({"order": record["order"]})
