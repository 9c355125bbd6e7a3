//! Round trips between every two sites.

/// A symmetric matrix of round trips in milliseconds. Unknown entries are infinite.
#[derive(Clone, Debug)]
pub struct Distances {
    sites: usize,
    ms: Vec<f32>,
}

impl Distances {
    pub fn unknown(sites: usize) -> Self {
        let mut ms = vec![f32::INFINITY; sites * sites];
        ms.iter_mut().step_by(sites + 1).for_each(|own| *own = 0.0);
        Self { sites, ms }
    }

    pub fn sites(&self) -> usize {
        self.sites
    }

    pub fn from(&self, site: usize) -> &[f32] {
        &self.ms[site * self.sites..][..self.sites]
    }

    pub fn between(&self, a: usize, b: usize) -> f64 {
        self.from(a)[b].into()
    }

    pub fn set(&mut self, a: usize, b: usize, ms: f64) {
        self.ms[a * self.sites + b] = ms as f32;
        self.ms[b * self.sites + a] = ms as f32;
    }

    /// Fills in each unknown pair with the length of its shortest path. Known pairs are kept even
    /// if a shorter path exists, because real packets would not take that detour.
    pub fn complete(&mut self) {
        if self.ms.iter().all(|ms| ms.is_finite()) {
            return;
        }
        let mut paths = self.clone();
        for via in 0..self.sites {
            let onward = paths.from(via).to_vec();
            for row in paths.ms.chunks_mut(self.sites).filter(|row| row[via].is_finite()) {
                let first = row[via];
                for (best, second) in row.iter_mut().zip(&onward) {
                    // Avoid `min`, whose NaN handling stops the loop from being vectorised.
                    *best = if first + second < *best { first + second } else { *best };
                }
            }
        }
        for (ms, path) in self.ms.iter_mut().zip(paths.ms).filter(|(ms, _)| ms.is_infinite()) {
            *ms = path;
        }
    }
}
