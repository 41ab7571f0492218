//! Summaries of samples. Each needs at least one sample.

pub fn median(values: Vec<f64>) -> f64 {
    percentile(values, 50)
}

/// The sample that `percent` in a hundred samples are below. `percent` must be less than 100.
pub fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}
