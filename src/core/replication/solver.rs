//! Beehive's closed form (Ramasubramanian and Sirer, NSDI 2004): the least replication that
//! brings the mean lookup down to a target number of hops.

/// When α is this close to 1, the general formula loses precision, so its limit at α = 1 is used.
const NEAR_ONE: f64 = 1e-7;

#[derive(Clone, Copy, Debug)]
pub struct Model {
    /// b, the base of the ring's ids.
    pub base: f64,
    /// α, the Zipf exponent. Must be positive.
    pub alpha: f64,
    /// M, the number of objects.
    pub objects: f64,
    /// N, the number of nodes.
    pub nodes: f64,
}

impl Model {
    /// k = ⌈log_b N⌉, the hops of a lookup without replication.
    pub fn levels(&self) -> usize {
        (self.nodes.max(1.0).log(self.base) - 1e-9).ceil() as usize
    }

    /// Returns x_0 to x_(k−1), where x_i is the fraction of objects, taken from the most popular
    /// down, to replicate at level i or lower.
    pub fn solve(&self, target_hops: f64) -> Vec<f64> {
        let levels = self.levels();
        let mut shares = (1..=levels)
            .rev()
            .map(|used| (0..used).map(|level| self.share(level, used, target_hops)).collect())
            .find(|shares: &Vec<f64>| shares.last().is_some_and(|last| *last < 1.0 - 1e-12))
            .unwrap_or_default();
        shares.resize(levels, 1.0);
        shares
    }

    /// Computes x_i for i = `level`, assuming that only the first `used` levels (k′ in the paper)
    /// have a fraction below 1.
    fn share(&self, level: usize, used: usize, target: f64) -> f64 {
        let i = level as f64;
        let k = used as f64;
        let log_b = self.base.ln();
        let log_m = self.objects.max(1.0).ln();
        let slack = 1.0 - self.alpha;
        if slack.abs() < NEAR_ONE {
            return (-target / k * log_m + (i - (k - 1.0) / 2.0) * log_b).exp();
        }
        let log_d = log_b * slack / self.alpha;
        let room = k + target * (-slack * log_m).exp_m1();
        if room <= 0.0 {
            return 0.0;
        }
        let series: f64 = (0..used).map(|power| (log_d * power as f64).exp()).sum();
        ((i * log_d + (room / series).ln()) / slack).exp()
    }
}
