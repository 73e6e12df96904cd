//! Keeps the resident memory near what is in use.
//!
//! glibc makes up to eight heaps for each core as threads come and go, and gives back little of any. Left alone, each
//! creeps up to its own highest mark, and a node that has been crowded once stays large for good.

#![expect(
    unsafe_code,
    reason = "the soak's memory is not flat without these two calls, and no safe one does their work"
)]

use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(10);

/// Allows one heap for each core, unless the user has chosen a number. It counts only before threads have started.
pub fn limit_heaps() {
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get().try_into().unwrap_or(1));
        // SAFETY: it sets a number, and no other thread is running.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, cores) };
    }
}

pub async fn give_back_steadily() {
    loop {
        tokio::time::sleep(PERIOD).await;
        give_back();
    }
}

fn give_back() {
    // SAFETY: it takes no pointer, locks each heap in turn, and touches only memory that is free.
    unsafe { libc::malloc_trim(0) };
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Seek, SeekFrom};

    /// How many of these addresses are on pages that are in memory.
    fn resident(addresses: &[usize]) -> usize {
        let mappings = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let mut words = mappings.split_whitespace().skip_while(|&word| word != "KernelPageSize:");
        let page_kib: usize = words.nth(1).unwrap().parse().unwrap();
        let mut map = std::fs::File::open("/proc/self/pagemap").unwrap();
        let mut is_resident = |address: usize| {
            let mut entry = [0; 8];
            map.seek(SeekFrom::Start((address / (page_kib << 10) * 8) as u64)).unwrap();
            map.read_exact(&mut entry).unwrap();
            u64::from_ne_bytes(entry) >> 63 == 1
        };
        addresses.iter().filter(|&&address| is_resident(address)).count()
    }

    #[test]
    fn holes_in_the_middle_of_a_heap_are_given_back() {
        const SIZE: usize = 100_000;
        let (holes, _kept): (Vec<_>, Vec<_>) = (0..200).map(|_| (vec![1_u8; SIZE], vec![1_u8; SIZE])).unzip();
        let middles = Vec::from_iter(holes.iter().map(|hole| hole.as_ptr().addr() + SIZE / 2));
        drop(holes);
        assert!(resident(&middles) > 150);
        super::give_back();
        assert!(resident(&middles) < 50);
    }
}
