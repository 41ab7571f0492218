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

// WebDriver's codes for the keys that type no character.
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const TAB: &str = "\u{e004}";
pub const DOWN: &str = "\u{e015}";

/// One Chromium window. Dropping it kills Chromium.
pub struct Browser {
    driver: Process,
    address: String,
    session: String,
}

impl Browser {
    /// Starts Chromium in the lab, and loads `url`.
    pub fn open(lab: &Lab, url: &str) -> Result<Self> {
        let port = 4000 + lab.next_serial();
        let mut driver = command("chromedriver", [format!("--port={port}")])?;
        let driver = lab.start("chromedriver", driver.env("TMPDIR", lab.path("")))?;
        let mut browser = Self { driver, address: format!("127.0.0.1:{port}"), session: "/session".to_owned() };
        wait_for("chromedriver listens", || Connection::open(&browser.address).map(Some))?;
        // Chromium's sandbox refuses to run as root, and everything in a lab is root. The debugging pipe makes Chromium
        // exit when its driver does.
        let flags = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --remote-debugging-pipe \
            --window-size=1280,940";
        let options = json!({"binary": programs::path("chromium")?, "args": Vec::from_iter(flags.split_whitespace())});
        let capabilities = json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let started = browser.post("", json!({"capabilities": {"alwaysMatch": capabilities}}))?;
        browser.session = format!("/session/{}", started["sessionId"].as_str().context("no session")?);
        browser.visit(url)?;
        Ok(browser)
    }

    /// Loads `url` in the current tab.
    pub fn visit(&self, url: &str) -> Result<()> {
        self.post("/url", json!({"url": url}))?;
        Ok(())
    }

    /// Loads `url` in a new tab, which becomes the current one.
    pub fn open_tab(&self, url: &str) -> Result<()> {
        let tab = self.post("/window/new", json!({"type": "tab"}))?;
        self.post("/window", json!({"handle": tab["handle"]}))?;
        self.visit(url)
    }

    /// Gives the page the screen of a small phone.
    pub fn become_phone(&self) -> Result<()> {
        let screen = json!({"width": 375, "height": 667, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", screen)?;
        Ok(())
    }

    /// Whether some element matches `selector`, and all that do lie wholly within the window.
    pub fn is_in_view(&self, selector: &str) -> Result<bool> {
        let is_inside =
            "b => b.width > 0 && b.top >= 0 && b.left >= 0 && b.bottom <= innerHeight && b.right <= innerWidth";
        let boxes = format!("[...document.querySelectorAll({selector:?})].map(e => e.getBoundingClientRect())");
        Ok(self.evaluate(&format!("{boxes}.length > 0 && {boxes}.every({is_inside})"))? == true)
    }

    /// Presses the mouse's button on an element, and keeps it down.
    pub fn press_on(&self, selector: &str) -> Result<()> {
        let element = self.post("/element", json!({"using": "css selector", "value": selector}))?;
        self.evaluate(&format!("document.querySelector({selector:?}).scrollIntoView({{block: 'center'}})"))?;
        let approach = json!({"type": "pointerMove", "origin": element, "x": 0, "y": 0});
        self.use_mouse(json!([approach, {"type": "pointerDown", "button": 0}]))
    }

    /// Lets go of the mouse's button.
    pub fn release(&self) -> Result<()> {
        self.use_mouse(json!([{"type": "pointerUp", "button": 0}]))
    }

    pub fn click(&self, selector: &str) -> Result<()> {
        self.press_on(selector)?;
        self.release()
    }

    fn use_mouse(&self, actions: Value) -> Result<()> {
        self.post("/actions", json!({"actions": [{"type": "pointer", "id": "mouse", "actions": actions}]}))?;
        Ok(())
    }

    /// The value of a JavaScript expression, once any promise is settled.
    pub fn evaluate(&self, expression: &str) -> Result<Value> {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The text that is shown in an element, with one space between words.
    pub fn text(&self, selector: &str) -> Result<String> {
        let visible = format!("[...document.querySelectorAll({selector:?})].filter(e => e.checkVisibility())");
        let text = self.evaluate(&format!("{visible}.map(e => e.innerText).join(' ')"))?;
        Ok(text.as_str().unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" "))
    }

    /// Waits until the text of the elements that match `selector` contains `expected`.
    pub fn wait_for_text(&self, selector: &str, expected: &str) -> Result<()> {
        let outcome = wait_until(&format!("{selector} shows {expected:?}"), || {
            let text = self.text(selector)?;
            ensure!(text.contains(expected), "it shows {text:?}");
            Ok(true)
        });
        outcome.with_context(|| format!("the console's errors are {}", self.errors().unwrap_or_default()))
    }

    /// Presses each key in turn.
    pub fn press(&self, keys: &str) -> Result<()> {
        let stroke = |key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
        let actions: Vec<Value> = keys.chars().flat_map(stroke).collect();
        self.post("/actions", json!({"actions": [{"type": "key", "id": "keyboard", "actions": actions}]}))?;
        Ok(())
    }

    /// Sends a command of the DevTools protocol, and returns its result.
    pub fn devtools(&self, command: &str, params: Value) -> Result<Value> {
        self.post("/goog/cdp/execute", json!({"cmd": command, "params": params}))
    }

    /// Sets the user's preferred colour scheme, which is `light` or `dark`.
    pub fn prefer(&self, scheme: &str) -> Result<()> {
        let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
        self.devtools("Emulation.setEmulatedMedia", json!({"features": features}))?;
        Ok(())
    }

    /// The errors in the console since the last call.
    pub fn errors(&self) -> Result<Value> {
        self.post("/se/log", json!({"type": "browser"}))
    }

    /// Saves `<name>.png` in the folder `E2E_SCREENSHOTS`, if that is set.
    pub fn screenshot(&self, name: &str) -> Result<()> {
        let Ok(folder) = std::env::var("E2E_SCREENSHOTS") else { return Ok(()) };
        let mut capture = self.devtools("Page.captureScreenshot", json!({}))?;
        let ByteString(png) = serde_json::from_value(capture["data"].take())?;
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
        if let Ok(id) = self.driver.id().try_into() {
            let _ = killpg(Pid::from_raw(id), Signal::SIGKILL);
        }
    }
}
