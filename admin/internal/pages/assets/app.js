"use strict";

// Adds a button that copies a new secret, and keeps the secret out of the history.
function offerSecret(secret) {
  const button = document.getElementById("copy");
  button.hidden = false;
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(secret);
    try {
      await navigator.clipboard.writeText(secret.textContent);
      button.textContent = "Copied";
    } catch {
      // Without HTTPS there is no navigator.clipboard.
      button.textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
    }
  });

  // This page answers a form, and reloading it would issue another secret. It
  // takes the address of the key's page, once its links no longer depend on its own.
  for (const link of document.querySelectorAll("a:not(.skip), link[rel=icon]")) {
    link.setAttribute("href", link.href);
  }
  history.replaceState(null, "", document.getElementById("done").href);

  // The back button can bring back a page from memory, whatever its headers say.
  addEventListener("pagehide", () => {
    secret.textContent = "The secret is no longer shown.";
    button.hidden = true;
  });
}

// Greys out the permissions and roles that the chosen tier does not allow.
function followTier(form) {
  const update = () => {
    for (const box of form.querySelectorAll("[data-tiers]")) {
      box.disabled = !JSON.parse(box.dataset.tiers).includes(form.elements.tier.value);
    }
  };
  form.addEventListener("change", update);
  addEventListener("pageshow", update);
}

// The answer to a second click would hide the secret that the first has issued.
function submitOnce(form) {
  let sent = 0;
  addEventListener("pageshow", () => {
    sent = 0; // The back button has brought the form back.
  });
  form.addEventListener("submit", (event) => {
    if (Date.now() - sent < 5000) {
      event.preventDefault();
    } else {
      sent = Date.now();
    }
  });
}

function nameCountry(element) {
  element.textContent = new Intl.DisplayNames("en", { type: "region" }).of(element.dataset.country);
}

document.querySelectorAll("#secret").forEach(offerSecret);
document.querySelectorAll("form[method=post]:not([role=search])").forEach(submitOnce);
document.querySelectorAll("form:has(input[name=tier]):has([data-tiers])").forEach(followTier);
document.querySelector("[aria-invalid]")?.focus();
document.querySelectorAll("[data-country]").forEach(nameCountry);
