import { keepLive } from "./live.js";
import { watchChart } from "./chart.js";

// A sign-in link carries its token in the fragment, which is never sent to a server.
function signInFromLink() {
  const form = document.getElementById("sign-in");
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname + location.search);
  if (!form) return;
  form.elements.token.value = token;
  form.submit();
}

signInFromLink();
addEventListener("hashchange", signInFromLink);
const tab = document.querySelector(".top [aria-current]");
if (tab) tab.parentElement.scrollLeft = tab.offsetLeft - innerWidth / 2;
keepLive(watchChart());
