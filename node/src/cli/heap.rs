//! Keeps the resident memory near what is in use.
//!
//! glibc makes up to eight heaps for each core as threads come and go, and gives back little of any. Left alone, each
//! creeps up to its own highest mark, and a node that has been crowded once stays large for good.

#![expect(
    unsafe_code,
    reason = "the soak's memory is not flat without these two calls, and no safe one does their work"
)]

use std::ffi::c_int;
use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(10);

/// Free bytes that may stay at the end of a heap. `malloc_trim` reaches the end of the first heap alone, and unless this
/// is set, glibc raises it for good to twice the largest block that was ever freed.
const MOST_FREE_AT_END: c_int = 512 << 10;
/// A block of this size is mapped by itself. Setting the limit above would otherwise fix it at 128 KiB, below a frame.
const LEAST_MAPPED: c_int = 4 << 20;

/// Allows one heap for each core, and little slack in each. Where the user has told glibc otherwise, that holds. The
/// number of heaps counts only before threads have started.
pub fn limit_heaps() {
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get().try_into().unwrap_or(1));
    for (variable, setting, value) in [
        ("MALLOC_ARENA_MAX", libc::M_ARENA_MAX, cores),
        ("MALLOC_TRIM_THRESHOLD_", libc::M_TRIM_THRESHOLD, MOST_FREE_AT_END),
        ("MALLOC_MMAP_THRESHOLD_", libc::M_MMAP_THRESHOLD, LEAST_MAPPED),
    ] {
        if std::env::var_os(variable).is_none() {
            // SAFETY: it sets a number, and no other thread is running.
            unsafe { libc::mallopt(setting, value) };
        }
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

    /// It runs again in a process of its own, where no other test allocates.
    #[test]
    fn the_end_of_a_threads_heap_is_given_back() {
        const SIZE: usize = 2 << 20;
        const ALONE: &str = "ANIMESH_TEST_ALONE";
        if std::env::var_os(ALONE).is_none() {
            let mut again = std::process::Command::new(std::env::current_exe().unwrap());
            let output = again.arg("the_end_of_a_threads_heap_is_given_back").env(ALONE, "1").output().unwrap();
            let said = String::from_utf8_lossy(&output.stdout);
            return assert!(said.contains("ok. 1 passed"), "{said}");
        }
        super::limit_heaps();
        // Left alone, glibc maps the first block by itself, and then keeps the pages of the second.
        let fill_and_free = || {
            let block = std::hint::black_box(vec![1_u8; SIZE]);
            block.as_ptr().addr() + SIZE / 2
        };
        let middles = std::thread::spawn(move || [fill_and_free(), fill_and_free()]).join().unwrap();
        super::give_back();
        assert_eq!(resident(&middles), 0);
    }
}
