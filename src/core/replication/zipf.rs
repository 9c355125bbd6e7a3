//! The fit of the Zipf exponent α to a histogram of scores.

use super::Histogram;

/// Lower scores are mostly noise, and are left out of the fit. Names seen once or twice would
/// flatten the slope.
const MIN_FIT_SCORE: f64 = 6.0;
/// Points with a lower rank than this get less weight, because they represent few objects, however
/// high their scores are.
const FULL_WEIGHT_RANK: f64 = 100.0;
const MIN_POINTS: usize = 3;
const RANGE: (f64, f64) = (0.1, 3.0);

/// Estimates α from the slope of log score against log rank. Returns `None` if the histogram has
/// too few points with high scores.
pub fn fit(histogram: &Histogram, objects: f64) -> Option<f64> {
    let mut points: Vec<(f64, f64)> = histogram.ranks().collect();
    // Leave out the tail, where the rank levels off because there are no more names, and so does
    // not follow Zipf's law.
    points.retain(|&(score, rank)| score >= MIN_FIT_SCORE && rank > 0.0 && rank <= objects * 0.6);
    points.dedup_by_key(|(_, rank)| *rank);
    if points.len() < MIN_POINTS {
        return None;
    }
    // Sampling noise moves more objects above a given score than below it, since more objects start
    // below. For counts with variance v·score, that is the same as lowering the score by v·(1 +
    // 1/α)/2. Decayed counts have v = 1/2. The correction needs α, so a first fit is made without
    // it.
    let first = slope(&points, 0.0)?;
    slope(&points, (1.0 + 1.0 / first) / 4.0)
}

/// Fits α by weighted least squares of log rank on log score. Score is the independent variable
/// because the scores are bin edges, which are exact.
fn slope(points: &[(f64, f64)], shift: f64) -> Option<f64> {
    let mut w = 0.0;
    let mut x = 0.0;
    let mut y = 0.0;
    let mut xx = 0.0;
    let mut xy = 0.0;
    for &(score, rank) in points {
        let weight = rank.min(FULL_WEIGHT_RANK);
        let log_score = (score - shift).ln();
        let log_rank = (rank + 0.5).ln();
        w += weight;
        x += weight * log_score;
        y += weight * log_rank;
        xx += weight * log_score * log_score;
        xy += weight * log_score * log_rank;
    }
    let alpha = -(w * xx - x * x) / (w * xy - x * y);
    alpha.is_finite().then(|| alpha.clamp(RANGE.0, RANGE.1))
}
