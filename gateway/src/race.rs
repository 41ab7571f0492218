//! Tries several addresses so that a silent one costs little, in the manner of Happy Eyeballs.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

/// How long an attempt runs alone before the next one starts beside it.
const HEAD_START: Duration = Duration::from_millis(250);

/// Starts the attempts in order, each when the one before has failed or has had its head start. It returns the first
/// success and cancels the rest, or else returns every error.
pub async fn first_success<T, E>(attempts: Vec<impl Future<Output = Result<T, E>>>) -> Result<T, Vec<E>> {
    let mut waiting = attempts.into_iter();
    let mut running = FuturesUnordered::new();
    let mut errors = Vec::new();
    loop {
        running.extend(waiting.next());
        tokio::select! {
            biased;
            outcome = running.next() => match outcome {
                Some(Ok(value)) => return Ok(value),
                Some(Err(error)) => errors.push(error),
                None => return Err(errors),
            },
            () = tokio::time::sleep(HEAD_START), if waiting.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An attempt with this outcome, or a silent one.
    async fn attempt(outcome: Option<Result<u8, u8>>) -> Result<u8, u8> {
        match outcome {
            Some(outcome) => outcome,
            None => std::future::pending().await,
        }
    }

    #[tokio::test]
    async fn silence_and_failure_pass_the_turn_on() {
        let outcomes = [None, Some(Err(1)), Some(Ok(2)), Some(Ok(3))];
        assert_eq!(first_success(outcomes.map(attempt).into()).await, Ok(2));
        assert_eq!(first_success([Some(Err(1)), Some(Err(2))].map(attempt).into()).await, Err(vec![1, 2]));
    }
}
