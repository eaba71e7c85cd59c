// The browser's Back returns to the runs, the filter and the sweep that were chosen.
"use strict";

const MENUS = data.sweeps.length ? ["group", "schedule"] : [];

// By name, since the file may have been written again in between.
function remember() {
  const ticked = runs.filter(({ box }) => box.checked).map(({ name }) => name);
  history.replaceState({ ticked, filter: byId("filter").value, menus: MENUS.map((id) => byId(id).value) }, "");
}

function restore({ ticked, filter, menus }) {
  byId("filter").value = filter;
  filterRuns();
  tick(({ name }) => ticked.includes(name));
  MENUS.map(byId).forEach((menu, i) => {
    if (![...menu.options].some(({ value }) => value === menus[i])) return;
    menu.value = menus[i];
    menu.dispatchEvent(new Event("change"));
  });
}

if (history.state && performance.getEntriesByType("navigation")[0]?.type === "back_forward") restore(history.state);
else history.replaceState(null, "");
for (const type of ["input", "change", "click"]) document.addEventListener(type, remember);
