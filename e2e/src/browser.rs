//! Headless Chromium, driven by WebDriver.

use std::fs;

use anyhow::{Context, Result, ensure};
use k8s_openapi::ByteString;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::http::Connection;
use crate::process::{Process, command};
use crate::{Lab, programs, wait_for, wait_until};

pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const TAB: &str = "\u{e004}";
pub const DOWN: &str = "\u{e015}";

pub struct Browser {
    driver: Process,
    address: String,
    session: String,
}

impl Browser {
    pub fn open(lab: &Lab, url: &str) -> Result<Self> {
        let port = 4000 + lab.next_serial();
        let mut driver = command("chromedriver", [format!("--port={port}")])?;
        let driver = lab.start("chromedriver", driver.env("TMPDIR", lab.path("")))?;
        let mut browser = Self { driver, address: format!("127.0.0.1:{port}"), session: "/session".to_owned() };
        wait_for("chromedriver listens", || Connection::open(&browser.address).map(Some))?;
        // Chromium's sandbox refuses root, which everything in a lab is. With the pipe, it ends when its driver does.
        let flags = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --remote-debugging-pipe \
            --window-size=1280,940";
        let options = json!({"binary": programs::path("chromium")?, "args": Vec::from_iter(flags.split_whitespace())});
        let wanted = json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let started = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}))?;
        browser.session = format!("/session/{}", started["sessionId"].as_str().context("no session")?);
        browser.post("/url", json!({"url": url}))?;
        Ok(browser)
    }

    /// The value of a JavaScript expression, once any promise is settled.
    pub fn evaluate(&self, expression: &str) -> Result<Value> {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The text that is shown in an element, with one space between words.
    pub fn text(&self, selector: &str) -> Result<String> {
        let read = format!("[...document.querySelectorAll({selector:?})].filter(e => e.checkVisibility())");
        let text = self.evaluate(&format!("{read}.map(e => e.innerText).join(' ')"))?;
        Ok(text.as_str().unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" "))
    }

    pub fn wait_for_text(&self, selector: &str, expected: &str) -> Result<()> {
        wait_until(&format!("{selector} shows {expected:?}"), || {
            let text = self.text(selector)?;
            ensure!(text.contains(expected), "it shows {text:?}");
            Ok(true)
        })
    }

    /// Presses each key in turn.
    pub fn press(&self, keys: &str) -> Result<()> {
        let stroke = |key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
        let actions: Vec<Value> = keys.chars().flat_map(stroke).collect();
        self.post("/actions", json!({"actions": [{"type": "key", "id": "keyboard", "actions": actions}]})).map(drop)
    }

    /// A command of the DevTools protocol.
    pub fn devtools(&self, command: &str, params: Value) -> Result<Value> {
        self.post("/goog/cdp/execute", json!({"cmd": command, "params": params}))
    }

    /// `light` or `dark`.
    pub fn prefer(&self, scheme: &str) -> Result<()> {
        let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
        self.devtools("Emulation.setEmulatedMedia", json!({"features": features})).map(drop)
    }

    /// The errors in the console since the last call.
    pub fn errors(&self) -> Result<Value> {
        self.post("/se/log", json!({"type": "browser"}))
    }

    /// Saves `<name>.png` in the folder `E2E_SCREENSHOTS`, if that is set.
    pub fn screenshot(&self, name: &str) -> Result<()> {
        let Ok(folder) = std::env::var("E2E_SCREENSHOTS") else { return Ok(()) };
        let ByteString(png) =
            serde_json::from_value(self.devtools("Page.captureScreenshot", json!({}))?["data"].take())?;
        Ok(fs::write(format!("{folder}/{name}.png"), png)?)
    }

    fn post(&self, path: &str, body: Value) -> Result<Value> {
        let path = format!("{}{path}", self.session);
        let response = Connection::open(&self.address)?.request("POST", &path, &body.to_string())?;
        ensure!(response.status == 200, "{path} failed: {}", response.body);
        Ok(response.json()?["value"].take())
    }
}

impl Drop for Browser {
    /// The driver leads a process group, and Chromium's processes are in it.
    fn drop(&mut self) {
        let _ = self.driver.id().try_into().map(|id| killpg(Pid::from_raw(id), Signal::SIGKILL));
    }
}
