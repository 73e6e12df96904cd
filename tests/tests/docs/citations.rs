//! What the pages point at exists.

use std::path::{Path, PathBuf};

use crate::{files, read, root};

fn pages() -> Vec<PathBuf> {
    files(Path::new("")).into_iter().filter(|path| path.extension().is_some_and(|end| end == "md")).collect()
}

#[test]
fn every_cited_test_exists() {
    let (mut cited, mut missing) = (0, Vec::new());
    for page in pages() {
        let text = read(&page);
        for (file, test) in text.split('`').filter_map(|code| code.split_once(".rs::")) {
            let source = std::fs::read_to_string(root().join(format!("{file}.rs"))).unwrap_or_default();
            let is_test = |(before, _): (&str, &str)| {
                before.lines().rev().take(4).any(|line| line.contains("#[test]") || line.contains("#[tokio::test"))
            };
            cited += 1;
            if !source.split_once(&format!("fn {test}(")).is_some_and(is_test) {
                missing.push(format!("{}: {file}.rs::{test}", page.display()));
            }
        }
    }
    assert!(missing.is_empty(), "no such tests: {missing:#?}");
    assert!(cited > 100, "only {cited} citations were found");
}

/// The anchors that a page's headings have on the web.
fn anchors(page: &str) -> Vec<String> {
    let keep = |c: char| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_');
    let titles = page.lines().filter(|line| line.starts_with('#')).map(|line| line.trim_start_matches('#').trim());
    titles.map(|title| title.to_lowercase().replace(|c| !keep(c), "").replace(' ', "-")).collect()
}

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for page in pages() {
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !root().join(&target).exists() || !anchor.is_empty() && !anchors(&read(&target)).contains(&anchor.into())
            {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
