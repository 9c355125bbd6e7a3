//! Round trips between every two sites.

/// In milliseconds; infinite where none is known.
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
        (self.ms[a * self.sites + b], self.ms[b * self.sites + a]) = (ms as f32, ms as f32);
    }

    /// Gives each unknown pair its shortest path. A known pair stays: packets take no detour.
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
                    // Not `min`, whose care for NaN keeps the loop from being vectorised.
                    *best = if first + second < *best { first + second } else { *best };
                }
            }
        }
        for (ms, path) in self.ms.iter_mut().zip(paths.ms).filter(|(ms, _)| ms.is_infinite()) {
            *ms = path;
        }
    }
}
