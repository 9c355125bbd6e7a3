//! Placement by dynamic programming on a tree (Li, Golin, Italiano, Deng and Sohraby).
//!
//! The network is reduced to its minimum spanning tree, with a node placed at the root. Each site
//! uses the first node on its path to the root, and under that rule the result is optimal.

use super::Problem;

/// The limit on the total number of entries in all tables.
const MAX_ENTRIES: usize = 30_000_000;

/// The least cost with 0, 1, 2… nodes. It is infinite where that number of nodes is infeasible.
type Costs = Vec<f32>;

struct Tree<'a> {
    problem: &'a Problem<'a>,
    count: usize,
    children: Vec<Vec<usize>>,
    /// For each site, the path from the root down to that site.
    paths: Vec<Vec<usize>>,
    /// The costs of each site's subtree, indexed by the depth of the nearest node above the site.
    tables: Vec<Vec<Costs>>,
}

pub(super) fn place(problem: &Problem, root: usize, count: usize) -> Option<Vec<usize>> {
    let sites = problem.shares.len();
    let mut tree = Tree {
        problem,
        count,
        children: vec![Vec::new(); sites],
        paths: vec![Vec::new(); sites],
        tables: vec![Vec::new(); sites],
    };
    let mut entries = 0;
    for &site in tree.span(root).iter().skip(1).rev() {
        let depth = tree.paths[site].len() - 1;
        let own = tree.options(site, depth);
        let table: Vec<_> =
            (0..depth).map(|above| lower(&own, &tree.options(site, above))).collect();
        entries = Some(entries + table.iter().map(Vec::len).sum::<usize>())
            .filter(|entries| *entries <= MAX_ENTRIES)?;
        tree.tables[site] = table;
    }
    Some(tree.retrace(root))
}

impl Tree<'_> {
    /// Builds the spanning tree with Prim's algorithm. Returns the sites, each after its parent.
    fn span(&mut self, root: usize) -> Vec<usize> {
        let distances = self.problem.distances;
        let mut outside: Vec<_> =
            (0..distances.sites()).filter(|site| *site != root).map(|site| (site, root)).collect();
        let mut order = vec![root];
        let length = |(site, to): &(usize, usize)| distances.between(*to, *site);
        self.paths[root] = vec![root];
        while let Some((index, _)) =
            outside.iter().map(length).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
        {
            let (site, parent) = outside.swap_remove(index);
            self.children[parent].push(site);
            self.paths[site] = [&self.paths[parent][..], &[site]].concat();
            order.push(site);
            outside
                .iter_mut()
                .filter(|link| length(&(link.0, site)) < length(link))
                .for_each(|link| link.1 = site);
        }
        order
    }

    /// The costs of `site` without its children, if it uses the node at `depth` on its path. At the
    /// site's own depth, that means placing a node on the site itself.
    fn alone(&self, site: usize, depth: usize) -> Costs {
        let problem = self.problem;
        let node = self.paths[site][depth];
        match (node == site, problem.fixed.contains(&site)) {
            (true, fixed) if fixed || problem.free.contains(&site) => vec![f32::INFINITY, 0.0],
            (false, false) => {
                vec![(problem.shares[site] * problem.distances.between(site, node)) as f32]
            }
            _ => vec![f32::INFINITY],
        }
    }

    /// The cumulative costs of `site` with none of its children's subtrees, then with the first,
    /// then with the first two, and so on.
    fn stages(&self, site: usize, depth: usize) -> Vec<Costs> {
        let mut stages = vec![self.alone(site, depth)];
        for child in &self.children[site] {
            let so_far = &stages[stages.len() - 1];
            let added = &self.tables[*child][depth];
            let mut joined =
                vec![f32::INFINITY; (so_far.len() + added.len() - 1).min(self.count + 1)];
            for (here, cost) in so_far.iter().enumerate() {
                joined
                    .iter_mut()
                    .skip(here)
                    .zip(added)
                    .for_each(|(best, more)| *best = best.min(cost + more));
            }
            stages.push(joined);
        }
        stages
    }

    fn options(&self, site: usize, depth: usize) -> Costs {
        self.stages(site, depth).pop().unwrap_or_default()
    }

    fn retrace(&self, root: usize) -> Vec<usize> {
        let mut nodes = Vec::new();
        let mut pending = vec![(root, 0, self.count)];
        while let Some((site, above, mut left)) = pending.pop() {
            let own = self.paths[site].len() - 1;
            let has_node = site == root
                || at(&self.options(site, own), left) < at(&self.options(site, above), left);
            let depth = if has_node { own } else { above };
            nodes.extend(has_node.then_some(site));
            for (child, before) in self.children[site].iter().zip(self.stages(site, depth)).rev() {
                let total = |given: &usize| {
                    at(&self.tables[*child][depth], *given) + at(&before, left - given)
                };
                let given = (0..=left).min_by(|a, b| total(a).total_cmp(&total(b))).unwrap_or(0);
                pending.push((*child, depth, given));
                left -= given;
            }
        }
        nodes
    }
}

fn at(costs: &Costs, nodes: usize) -> f32 {
    costs.get(nodes).copied().unwrap_or(f32::INFINITY)
}

fn lower(a: &Costs, b: &Costs) -> Costs {
    (0..a.len().max(b.len())).map(|nodes| at(a, nodes).min(at(b, nodes))).collect()
}
