// What the dashboard says in words: is it earning more, how sure is that, and why did products move?

import { amount, counted } from "./charts.js";

const UNITS = [["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
const GOALS = { revenue: "earning", margin: "earning", purchases: "selling", clicks: "getting clicked" };

export const percent = (share) => `${Math.round(100 * share).toLocaleString("en")}%`;
export const signed = (value) => (value > 0 ? "+" : "") + amount(value);
const roughly = (value) => amount(Number(value.toPrecision(2)));
const times = (factor) => `${amount(Number(factor.toPrecision(2)))}×`;

// At the pace of the latest views.
function timeFor(views, history) {
  const recent = history.slice(-8), seconds = recent.at(-1).until - recent[0].until;
  const seen = recent.slice(1).reduce((total, period) => total + period.visitors + period.holdout_visitors, 0);
  if (!(seconds > 0 && seen > 0)) return "";
  const needed = (views * seconds) / seen;
  const [unit, length] = UNITS.find(([, length]) => needed >= 2 * length) ?? UNITS.at(-1);
  return `, or ${counted(Math.max(1, Math.round(needed / length)), unit)} at the present pace`;
}

const change = (share) => `${share < 0 ? "−" : "+"}${percent(Math.abs(share))}`;

export function braking({ brake }) {
  return brake ? `The brake is on. The holdout showed a loss of about ${percent(brake.loss)}, so pages have your own order again. `
    + `A trial with ${percent(brake.trial)} of visitors goes on, and the brake comes off if it does well.` : "";
}

// From all that visitors spend, which a shop's orders tell.
function spending({ estimate, low, high, orders_without_visitor: lost }, theirs) {
  const left = lost ? ` Left out: ${counted(lost, "order")} with no visitor.` : "";
  if (low === null) {
    return [`It is too early to tell whether visitors spend more with slotwise than with ${theirs}.`,
      `A first answer needs about ten orders in the smaller group.${left}`];
  }
  const claim = `about ${percent(Math.abs(estimate))} ${estimate > 0 ? "more" : "less"} with slotwise than with ${theirs}`;
  const interval = `With 95% confidence, the difference in all that they spend, less refunds, is ${change(low)} to ${change(high)}.${left}`;
  if (low > 0 || high < 0) return [`${estimate > 0 ? "Yes" : "No"}: visitors spend ${claim}.`, interval];
  return [`It is too close to tell: visitors seem to spend ${claim}, but that may be chance.`, interval];
}

// Returns the answer, and then how sure it is.
export function answer(stats, estimates) {
  const theirs = estimates.rank || estimates.settings.baseline ? "your own order" : "the holdout's layout";
  if (stats.shop_lift?.visitors) return spending(stats.shop_lift, theirs);
  const [claim, certainty] = credited(stats, estimates, theirs);
  const advice = stats.shop_lift ? "Name the visitor in decisions and orders" : "Send your orders";
  const caveat = `This counts only what is credited to these pages, some of which would have come anyway. ${advice} to measure the true lift.`;
  return [claim, stats.goal_lift && stats.goal !== "clicks" ? `${certainty} ${caveat}` : certainty];
}

function credited(stats, { settings, history, views_until_sure: views }, theirs) {
  const lift = stats.goal_lift, doing = GOALS[stats.goal];
  if (!lift) {
    if (settings.holdout > 0 && settings.holdout < 1) return ["It is too early to tell: no view has been learned yet.", ""];
    return [`Nothing measures whether slotwise is ${doing} more than your own order.`,
      "Set a holdout, such as 0.1, to show that share of visitors your own order and compare."];
  }
  // The interval stays in the goal's unit: as a share it would hide the holdout's own noise.
  const usual = stats.goal === "revenue" ? stats.holdout_revenue_per_visitor : 0;
  const size = usual > 0 ? `about ${percent(Math.abs(lift.estimate) / usual)} ` : "";
  const claim = `${doing} ${size}${lift.estimate > 0 ? "more" : "less"} than ${theirs}`;
  const interval = `With 95% confidence, the difference in credited ${stats.goal} is ${signed(lift.low)} to ${signed(lift.high)} a view.`;
  if (views === 0) {
    return [`${lift.estimate > 0 ? "Yes" : "No"}: slotwise is ${claim}, beyond what chance would explain.`,
      `${interval} You need wait no longer.`];
  }
  const wait = views === null ? "" : `${roughly(views)} more views${timeFor(views, history)}`;
  if (lift.low === null) {
    return [`It is too early to tell whether slotwise is ${doing} more than ${theirs}.`,
      wait ? `A first answer needs at least ${wait}.` : "There has been no sale to judge by."];
  }
  return [`It is too close to tell: slotwise seems to be ${claim}, but that may be chance.`,
    `${interval} ${wait ? `You may know after about ${wait}, or much later if the true difference is small.`
      : "The difference is too small to say when you will know."}`];
}

export function placing({ share, position }) {
  return position === null ? "not shown" : `position ${Math.round(position)}, on ${share < 0.01 ? "under 1%" : percent(share)} of pages`;
}

export function reason(move, goal) {
  const wins = move.conversion !== undefined || goal === "clicks" ? "clicks" : "sales";
  const parts = [`${times(move.appeal)} the ${wins}`];
  if (move.conversion !== undefined) parts.push(`${times(move.conversion)} the purchases per click`);
  if (goal === "revenue" || goal === "margin") parts.push(`${times(move.value)} the ${goal === "margin" ? "margin" : "price"}`);
  let verdict = move.rose ? "It is being tried, since it may be worth more" : "Others look better for now";
  if (move.rose && move.worth_low > 1) verdict = `It is worth ${times(move.worth)} as much`;
  if (!move.rose && move.worth_high < 1) verdict = `It is worth only ${times(move.worth)} as much`;
  return `${verdict}: ${parts.join(", ")}.`;
}
