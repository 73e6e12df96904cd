//! Network files. One that is accepted is written back as the same network, and its rules can be computed.

use animesh_chain::{HeaderInfo, Network, Target};
use animesh_wire::{Address, Header};

use crate::check::{holds_at_most, is_one_line};
use crate::input::{Input, record};
use crate::samples::hash;

pub fn run(input: &mut Input) {
    // Digits that the fuzzer changes one by one seldom reach an edge, so each `@` stands for a chosen number.
    let (mut numbers, text) = (Input(input.record()), String::from_utf8_lossy(input.record()));
    let text: String = text.chars().map(|c| if c == '@' { numbers.number().to_string() } else { c.into() }).collect();
    let read = holds_at_most((64 << 10) + 1024 * text.len(), || Network::from_toml(&text));
    let Ok(network) = read.map_err(is_one_line) else { return };
    assert_eq!(Network::from_toml(&network.to_toml()).as_ref(), Ok(&network));

    let mut tip = HeaderInfo::genesis(&network);
    for _ in 0..3 {
        let fields = tip.next_fields(&network, Address::ZERO, tip.header.timestamp.saturating_add(numbers.number()));
        assert!(fields.theta_micro >= network.theta_min);
        assert!(Target::of(fields.theta_micro).work().0 > 0);
        _ = tip.child(&network, Header::new(fields)).map_err(is_one_line);
        tip = HeaderInfo { header: Header::new(fields), parent_timestamp: tip.header.timestamp, ..tip };
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (address, hash) = (Address::ZERO, hash(1));
    let numbers = "name = 'n'\nchain_id = '@'\ngenesis_time_ms = '@'\nblock_time_ms = '@'\nwindow_ms = '@'\n\
                   theta_micro = @\ntheta_min = @\nshare_gap = '@'\nblock_reward = @.5\nshare_reward = '@'\n";
    let lists = format!(
        "version = 1\r\nName = \"n\"\nchain-id = 1\nsig_algs = 'sphincs'\nseeds = ['a:1']\nallow = ['{hash}']\n\
         allow_private = 'no'\nmailbox = 'a'\n[allocations]\n{address} = @\n[checkpoints]\n@ = '{hash}'\n"
    );
    let texts = [&Network::devnet().to_toml(), numbers, &lists, &lists.replace("'no'", "true")];
    texts.map(|text| [record(&[], [9; 12]), record(&[], text)].concat()).into()
}
