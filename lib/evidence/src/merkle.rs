//! The RFC 6962 Merkle tree of a chain.
//!
//! A [`Frontier`] is all that a writer keeps. With the frontier before a segment and that
//! segment's leaves, a [`Stretch`] builds proofs without reading any other segment.

use std::collections::HashMap;
use std::ops::Range;

use sealtrail_schemas::hash::Hash;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

fn node(left: &Hash, right: &Hash) -> Hash {
    let mut input = [1; 65];
    input[1..33].copy_from_slice(&left.0);
    input[33..].copy_from_slice(&right.0);
    Hash(Sha256::digest(input).into())
}

/// The roots of a tree's complete subtrees, largest first: one for each set bit of its size.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Frontier {
    size: u64,
    hashes: Vec<Hash>,
}

impl Frontier {
    /// The number of leaves.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether it holds as many hashes as its size calls for. Check this after deserialising.
    pub fn is_valid(&self) -> bool {
        self.size < 1 << 62 && self.hashes.len() == self.size.count_ones() as usize
    }

    /// Adds a leaf.
    pub fn push(&mut self, leaf: Hash) {
        let mut hash = leaf;
        for _ in 0..self.size.trailing_ones() {
            if let Some(left) = self.hashes.pop() {
                hash = node(&left, &hash);
            }
        }
        self.hashes.push(hash);
        self.size += 1;
    }

    /// The root hash.
    pub fn root(&self) -> Hash {
        let root = self.hashes.iter().rev().copied().reduce(|right, left| node(&left, &right));
        root.unwrap_or_else(|| Hash::of(&[]))
    }

    /// The root over leaves `start..end`, if that is one of the complete subtrees.
    fn subtree(&self, start: u64, end: u64) -> Option<Hash> {
        let width = end - start;
        let is_ours =
            width.is_power_of_two() && end == self.size & !(width - 1) && end & width != 0;
        is_ours.then(|| self.hashes.get(start.count_ones() as usize).copied())?
    }
}

/// Where RFC 6962 divides the leaves `start..end`.
fn middle(start: u64, end: u64) -> u64 {
    start + (1 << (end - start - 1).ilog2())
}

/// Some leaves, and the frontier before them.
#[derive(Debug, Clone)]
pub struct Stretch {
    before: Frontier,
    leaves: Vec<Hash>,
    /// The roots of the wider ranges so far, so that many proofs cost little more than one.
    roots: HashMap<Range<u64>, Hash>,
}

impl Stretch {
    /// The leaves that follow this frontier.
    pub fn new(before: Frontier, leaves: Vec<Hash>) -> Self {
        Self { before, leaves, roots: HashMap::new() }
    }

    /// The places of its leaves in the tree.
    pub fn range(&self) -> Range<u64> {
        self.before.size..self.before.size + self.leaves.len() as u64
    }

    /// The root over a range that a proof calls for. It has that of each which ends among its leaves.
    pub fn root(&mut self, range: Range<u64>) -> Option<Hash> {
        const WORTH_KEEPING: u64 = 16;
        let Range { start, end } = range;
        if start >= end || end > self.range().end {
            return None;
        }
        if end <= self.before.size {
            return self.before.subtree(start, end);
        }
        if end - start == 1 {
            return self.leaves.get((start - self.before.size) as usize).copied();
        }
        if let Some(&root) = self.roots.get(&range) {
            return Some(root);
        }
        let middle = middle(start, end);
        let root = node(&self.root(start..middle)?, &self.root(middle..end)?);
        self.roots.extend((end - start >= WORTH_KEEPING).then_some((range, root)));
        Some(root)
    }

    /// The inclusion proof of one of its leaves, in the tree that ends with it.
    pub fn prove(&mut self, index: u64) -> Option<Vec<Hash>> {
        let range = Some(self.range()).filter(|range| range.contains(&index))?;
        siblings(index, range.end).into_iter().map(|range| self.root(range)).collect()
    }
}

/// The leaf ranges beside the way from leaf `index` up to the root, lowest first. Their roots are
/// its inclusion proof.
pub fn siblings(index: u64, size: u64) -> Vec<Range<u64>> {
    let (mut start, mut end, mut ranges) = (0, size, Vec::new());
    while end - start > 1 {
        let middle = middle(start, end);
        if index < middle {
            ranges.push(middle..end);
            end = middle;
        } else {
            ranges.push(start..middle);
            start = middle;
        }
    }
    ranges.reverse();
    ranges
}

/// The leaf ranges whose roots prove that the tree of `size` leaves extends that of `old`.
pub fn consistency(old: u64, size: u64) -> Vec<Range<u64>> {
    if old == 0 || old >= size {
        return Vec::new();
    }
    // The proof is the old tree's last complete subtree, and what lies beside the way up from that.
    let last = old - (1 << old.trailing_zeros())..old;
    let beside = siblings(old - 1, size).into_iter().skip(old.trailing_zeros() as usize);
    Some(last).filter(|last| last.start > 0).into_iter().chain(beside).collect()
}

/// Whether `path` leads from `leaf` at `index` to the root of a tree of `size` leaves.
pub fn check(leaf: Hash, index: u64, path: &[Hash], size: u64, root: Hash) -> bool {
    let ranges = siblings(index, size);
    let climb = |hash, (range, sibling): (&Range<u64>, &Hash)| {
        if range.start > index { node(&hash, sibling) } else { node(sibling, &hash) }
    };
    index < size && ranges.len() == path.len() && ranges.iter().zip(path).fold(leaf, climb) == root
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use sealtrail_schemas::hash::leaf;

    use super::*;

    /// RFC 6962's own recursive definition.
    fn by_definition(leaves: &[Hash]) -> Hash {
        match leaves {
            [] => Hash::of(&[]),
            [only] => *only,
            _ => {
                let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
                Hash::of(&[&[1], &by_definition(left).0, &by_definition(right).0])
            }
        }
    }

    #[test]
    fn the_empty_tree_has_the_published_root() {
        let root = Frontier::default().root();
        assert_eq!(root.to_string(), "47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=");
    }

    #[test]
    fn consistency_proofs_are_those_of_the_rfcs_example() {
        assert_eq!(consistency(3, 7), [2..3, 3..4, 0..2, 4..7]);
        assert_eq!(consistency(4, 7), [Range { start: 4, end: 7 }]);
        assert_eq!(consistency(6, 7), [4..6, 6..7, 0..4]);
    }

    proptest! {
        #[test]
        fn any_leaf_of_any_segment_can_be_proved(old in 0..200usize, new in 1..70usize, pick: usize) {
            let leaves: Vec<_> = (0..old + new).map(|n| leaf(&[&n.to_be_bytes()])).collect();
            let mut tree = Frontier::default();
            leaves[..old].iter().for_each(|&hash| tree.push(hash));
            let before = tree.clone();
            leaves[old..].iter().for_each(|&hash| tree.push(hash));
            prop_assert_eq!(tree.root(), by_definition(&leaves));

            let index = old + pick % new;
            let path = Stretch::new(before, leaves[old..].to_vec()).prove(index as u64).unwrap();
            let holds = |hash, at: usize| check(hash, at as u64, &path, tree.size(), tree.root());
            prop_assert!(holds(leaves[index], index));
            prop_assert!(!holds(leaf(&[b"other"]), index));
            prop_assert!(!holds(leaves[index], index + 1));
        }
    }
}
