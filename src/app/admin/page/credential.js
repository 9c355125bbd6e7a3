// Where the bearer token is kept. A user's session is for the whole browser, and any other token for one tab.
// Neither is a cookie, so the browser never adds it to a request that another site has made.

// A proxy may serve several rings, each at a path of its own.
export const SESSION_KEY = `beehive session at ${new URL(".", location).pathname}`;

export const hasTabToken = () => Boolean(sessionStorage.token);
export const bearer = () => sessionStorage.token || localStorage.getItem(SESSION_KEY);

export const keepTabToken = token => sessionStorage.setItem("token", token);
export const dropTabToken = () => sessionStorage.removeItem("token");

export const keepSession = token => localStorage.setItem(SESSION_KEY, token);
export const dropSession = () => localStorage.removeItem(SESSION_KEY);
