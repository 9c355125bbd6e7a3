//! The proxy for a download, from the variables that curl reads.

use hyper_util::client::proxy::matcher::Matcher;
use url::{Position, Url};

pub(super) struct Proxy {
    /// It has no user or password, so it can be shown.
    pub url: Url,
    pub authorization: Option<String>,
}

/// The first of these that is set, in lower case or else in upper case, with its name.
fn variable(names: &[&str]) -> Option<(String, String)> {
    let mut names = names.iter().flat_map(|name| [name.to_string(), name.to_uppercase()]);
    names.find_map(|name| {
        Some((name.clone(), std::env::var(name).ok().filter(|it| !it.is_empty())?))
    })
}

impl Proxy {
    /// A proxy that is named and cannot be used is an error, since the operator wants no direct way.
    pub fn for_url(url: &Url) -> Result<Option<Self>, String> {
        let Some((name, value)) = variable(&[&format!("{}_proxy", url.scheme()), "all_proxy"])
        else {
            return Ok(None);
        };
        let target =
            format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]);
        let target = target.parse().map_err(|_| format!("a proxy cannot be asked for {target}"))?;
        let matcher = || Matcher::builder().all(value.clone());
        let unusable = || {
            format!("{name} must be an http:// or https:// proxy, such as http://proxy.lan:3128")
        };
        let proxy = matcher().build().intercept(&target).ok_or_else(unusable)?;
        let exempt = variable(&["no_proxy"]).unwrap_or_default().1;
        if exempt.trim() == "*" || matcher().no(exempt).build().intercept(&target).is_none() {
            return Ok(None);
        }
        let url = Url::parse(&proxy.uri().to_string()).ok();
        let url =
            url.filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(unusable)?;
        let authorization = proxy.basic_auth().and_then(|it| it.to_str().ok()).map(String::from);
        Ok(Some(Self { url, authorization }))
    }
}
