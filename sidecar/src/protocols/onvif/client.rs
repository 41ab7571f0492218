//! One conversation with a camera. It ends at the first refusal of its login, so that costs one wrong attempt.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http_auth::{DigestClient, PasswordParams};
use lanyard_discovery::DeviceUrl;
use lanyard_discovery::http::Response;
use lanyard_discovery::onvif::{Answer, Call, Problem, UsernameToken};
use ring::rand::{SystemRandom, generate};

use super::logins::Login;
use crate::protocols::search::http::{self, Request};

/// Makes calls to one camera.
pub struct Client {
    address: Ipv4Addr,
    login: Option<Arc<Login>>,
    /// The camera's clock in Unix seconds, and when it was read.
    clock: (i64, Instant),
    /// Whether the camera has taken a UsernameToken.
    takes_tokens: bool,
}

impl Client {
    /// Starts a conversation by reading the camera's clock, which needs no login.
    pub async fn connect(address: Ipv4Addr, url: &DeviceUrl, login: Option<Arc<Login>>) -> Result<Self, Problem> {
        let own_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        let mut client = Self { address, login, clock: (own_time, Instant::now()), takes_tokens: false };
        let response = client.post(url, Call::Time, None, None).await?;
        if let Some(time) = Answer::read(&response).time() {
            client.clock = (time, Instant::now());
        }
        Ok(client)
    }

    /// Makes a call, with the login if the camera asks for one. It is `None` if the camera cannot do what is asked.
    pub async fn call(&mut self, url: &DeviceUrl, call: Call<'_>) -> Result<Option<Answer>, Problem> {
        // A request without a login is no wrong attempt. It shows which scheme the camera wants, and brings a fresh
        // challenge, which some cameras need for each request.
        let mut challenge = None;
        if !self.takes_tokens {
            let response = self.post(url, call, None, None).await?;
            let answer = Answer::read(&response);
            if !answer.is_refusal() {
                return Ok(Some(answer).filter(Answer::is_success));
            }
            challenge = digest_challenge(&response);
        }

        let login = self.login.clone().ok_or(Problem::LoginNeeded)?;
        let response = match challenge {
            Some(challenge) => self.post_with_digest(url, call, &login, challenge).await?,
            None => {
                self.takes_tokens = true;
                self.post(url, call, Some(&self.token(&login)?), None).await?
            }
        };
        let answer = Answer::read(&response);
        if answer.is_refusal() { Err(Problem::LoginRefused) } else { Ok(Some(answer).filter(Answer::is_success)) }
    }

    async fn post_with_digest(
        &self,
        url: &DeviceUrl,
        call: Call<'_>,
        login: &Login,
        mut challenge: DigestClient,
    ) -> Result<Response, Problem> {
        let body = call.envelope(None);
        let params = PasswordParams {
            username: &login.username,
            password: &login.password,
            uri: url.path(),
            method: "POST",
            body: Some(body.as_bytes()),
        };
        let authorization = challenge.respond(&params).map_err(|_| Problem::BadAnswer)?;
        let response = self.post(url, call, None, Some(authorization)).await?;
        // A stale nonce says that the password was right.
        let is_stale = response.status() == 401 && digest_challenge(&response).is_some_and(|next| next.stale());
        if is_stale { Err(Problem::BadAnswer) } else { Ok(response) }
    }

    fn token<'a>(&self, login: &'a Login) -> Result<UsernameToken<'a>, Problem> {
        let (time, read_at) = self.clock;
        let nonce = generate(&SystemRandom::new()).map_err(|_| Problem::Unreachable)?.expose();
        let created = time.saturating_add(read_at.elapsed().as_secs() as i64);
        Ok(UsernameToken { username: &login.username, password: &login.password, nonce, created })
    }

    async fn post(
        &self,
        url: &DeviceUrl,
        call: Call<'_>,
        token: Option<&UsernameToken<'_>>,
        authorization: Option<String>,
    ) -> Result<Response, Problem> {
        let mut headers = vec![("Content-Type", call.content_type())];
        headers.extend(authorization.map(|value| ("Authorization", value)));
        let request = Request { body: Some(call.envelope(token)), headers };
        http::send(self.address, url, request).await.map_err(|error| {
            tracing::debug!(address = %self.address, %error, "a camera does not answer");
            Problem::Unreachable
        })
    }
}

/// The first HTTP digest challenge in a response. Basic is never answered, because it would send the password.
fn digest_challenge(response: &Response) -> Option<DigestClient> {
    let challenges = response.headers("www-authenticate").flat_map(http_auth::ChallengeParser::new);
    challenges.flatten().find_map(|challenge| DigestClient::try_from(&challenge).ok())
}
