//! Well-known Haskell programs, as a Haskell user would write them. The shorter ones are in the manual.

use std::thread;

use stm_atm::monad::*;
use stm_test_support::watched;

/// A multicast channel as a linked list of variables.
#[derive(Clone)]
enum Link {
    Empty,
    Full(u32, TVar<Link>),
}

type Port = TVar<TVar<Link>>;

fn new_channel() -> impl Itm<Port> {
    new_var(Link::Empty).and_then(new_var)
}

fn new_port(channel: &Port) -> impl Itm<Port> {
    channel.read().and_then(new_var)
}

fn write_channel(channel: &Port, item: u32) -> impl Itm<()> {
    itm!(move {
        end <- channel.read();
        new_end <- new_var(Link::Empty);
        end.write(Link::Full(item, new_end.clone()));
        channel.write(new_end)
    })
}

fn read_port(port: &Port) -> impl Itm<u32> {
    itm!(move {
        next <- port.read();
        link <- next.read();
        match link {
            Link::Empty => retry(),
            Link::Full(item, rest) => port.write(rest).and(pure(item)),
        }
    })
}

#[test]
fn a_multicast_channel_gives_each_port_what_follows_it() {
    let program = itm! {
        channel <- new_channel();
        early <- new_port(&channel);
        write_channel(&channel, 1);
        late <- new_port(&channel);
        write_channel(&channel, 2);
        replicate(2, read_port(&early)).zip(replicate(2, read_port(&late).optional()))
    };
    assert_eq!(atomically(program).unwrap(), (vec![1, 2], vec![Some(2), None]));
}

#[derive(Clone)]
struct Gate {
    size: u32,
    places: TVar<u32>,
}

fn new_gate(size: u32) -> impl Itm<Gate> {
    new_var(0).map(move |places| Gate { size, places })
}

fn pass(gate: &Gate) -> impl Itm<()> {
    itm!(move {
        left <- gate.places.read();
        check(left > 0);
        gate.places.write(left - 1)
    })
}

fn operate(gate: &Gate) {
    atomically(gate.places.write(gate.size)).unwrap();
    atomically(gate.places.read().and_then(|left| check(left == 0))).unwrap();
}

struct Group {
    size: u32,
    state: TVar<(u32, Gate, Gate)>,
}

fn new_group(size: u32) -> impl Itm<Group> {
    itm!(move {
        (way_in, way_out) <- new_gate(size).zip(new_gate(size));
        state <- new_var((size, way_in, way_out));
        return Group { size, state }
    })
}

fn join(group: &Group) -> impl Itm<(Gate, Gate)> {
    itm!(move {
        (left, way_in, way_out) <- group.state.read();
        check(left > 0);
        group.state.write((left - 1, way_in.clone(), way_out.clone()));
        return (way_in, way_out)
    })
}

fn await_full(group: &Group) -> impl Itm<(Gate, Gate)> {
    itm!(move {
        (0, way_in, way_out) <- group.state.read() else { retry() };
        (next_in, next_out) <- new_gate(group.size).zip(new_gate(group.size));
        group.state.write((group.size, next_in, next_out));
        return (way_in, way_out)
    })
}

#[test]
fn santa_claus_meets_whole_groups() {
    watched(|| {
        let (elves, reindeer) = atomically(new_group(3).zip(new_group(9))).unwrap();
        let room = Queue::unbounded();
        let helper = |group, kind| {
            let (way_in, way_out) = atomically(join(group)).unwrap();
            atomically(pass(&way_in).and(room.push(kind))).unwrap();
            atomically(pass(&way_out)).unwrap();
        };
        let santa = || {
            let (way_in, way_out) =
                atomically(await_full(&reindeer).or_else(await_full(&elves))).unwrap();
            operate(&way_in);
            operate(&way_out);
            atomically(room.drain()).unwrap().concat()
        };
        let mut meetings = thread::scope(|scope| {
            (0..6).for_each(|_| drop(scope.spawn(|| helper(&elves, "e"))));
            (0..9).for_each(|_| drop(scope.spawn(|| helper(&reindeer, "r"))));
            [santa(), santa(), santa()]
        });
        meetings.sort();
        assert_eq!(meetings, ["eee", "eee", "rrrrrrrrr"]);
    });
}

#[test]
fn a_mailbox_gives_several_messages_or_none() {
    let mail = Mailbox::new();
    atomically(for_each(1..=3, |n| mail.put(n))).unwrap();
    let pairs = atomically(replicate(2, mail.take_many(2).optional())).unwrap();
    assert!(matches!(&pairs[..], [Some(pair), None] if pair.len() == 2));
    assert_eq!(atomically(mail.len()).unwrap(), 1);
}

#[test]
fn each_container_has_its_methods_as_actions() {
    let (names, diary): (TMap<String, u32>, TOrdMap<u32, char>) = Default::default();
    let (seen, heap, lock, news) =
        (TSet::new(), TPriorityQueue::new(), TRwLock::new(), Broadcast::new());
    let (cells, mail): (TArray<u32>, _) = ((1..=3).collect(), Mailbox::new());
    let program = itm! {
        names.insert("ann".into(), 1);
        names.update("ann".into(), |count| *count.get_or_insert(0) += 1);
        for_each("abc".chars().zip(1..), |(letter, hour)| diary.insert(hour, letter));
        diary.retain(|&hour, _| hour != 2);
        when(true, seen.insert(4).void()).and(seen.wait(&4)).and(lock.acquire_read());
        reader <- news.subscribe();
        all <- cells.to_vec();
        for n in all {
            heap.push(n).and(news.push(n)).and(mail.put(n));
        }
        copy <- reader.pop().and(reader.duplicate());
        numbers <- sequence([
            names.wait("ann").boxed(),
            heap.pop().boxed(),
            copy.peek().boxed(),
            mail.take_if(|&n| n > 2).boxed(),
        ]);
        pure(numbers).zip(diary.range(2..)).zip(lock.readers())
    };
    assert_eq!(atomically(program).unwrap(), ((vec![2, 3, 2, 3], vec![(3, 'c')]), 1));
}

#[test]
fn an_open_block_takes_either_pure_and_either_throw() {
    let halve = |n: u32| {
        atm!(move {
            0 <- pure(n % 2) else { throw("odd") };
            if n == 0 {
                open::throw("nothing");
            }
            half <- atm::pure(n / 2);
            pure(half)
        })
    };
    let results = [4, 3, 0].map(|n| atomic(halve(n)).map_err(|error| error.to_string()));
    assert_eq!(results, [Ok(2), Err("odd".into()), Err("nothing".into())]);
}

#[test]
fn a_shared_action_can_be_cloned_and_moved_into_an_open_block() {
    let count = TVar::new(0);
    let next = count.modify(|n| n + 1).and(count.read()).and_then(pure).shared();
    assert_eq!(atomically(next.clone().zip(&next)).unwrap(), (1, 2));
    assert_eq!(atomic(atm!(move { isolated(&next); isolated(next) })).unwrap(), 4);
}

#[test]
fn a_loop_that_takes_no_step_heeds_its_timeout() {
    let soon = stm_atm::Options::new().timeout(std::time::Duration::from_millis(1));
    let result = watched(move || stm_atm::atomic_with(&soon, open::forever(open::pure(()))));
    assert!(matches!(result, Err(Exception::TimedOut)));
}
