// What the dashboard says in words: is it earning more, how sure is that, and why did products move?

import { now } from "./api.js";
import { amount, change, counted, duration, percent, roughly } from "./words.js";

const DOING = { revenue: "earning", margin: "earning", purchases: "selling", clicks: "getting clicked" };

const times = (factor) => `${roughly(factor)}×`;
const isPeriod = (span) => Object.keys(span).length > 0;
const isSure = ({ low, high }) => low > 0 || high < 0;
const size = ({ estimate }) => `about ${percent(Math.abs(estimate))} ${estimate > 0 ? "more" : "less"}`;

// What the holdout got in the views that are compared.
function rival({ own, random }) {
  if (!own || !random) return own ? "your own order" : random ? "a random layout" : "the holdout's layout";
  return `the holdout, which had a random layout in ${counted(random, "view")} and your own order in ${amount(own)}`;
}

export function warning({ brake }, { risk, holdout }) {
  if (risk === 0) return "Reordering is stopped: every page that comes with an order of yours shows it.";
  if (holdout === 1) return "Every visitor is held out, so slotwise reorders no page.";
  return brake ? `The brake is on. The holdout showed a loss of about ${percent(brake.loss)}, so pages have your own order again. `
    + `A trial with ${percent(brake.trial)} of visitors goes on, and the brake comes off if it does well.` : "";
}

// Returns the answer, how sure it is, and the tiles behind it: all of the same visitors and goal.
export function headline(stats, estimates, span) {
  const { shop_lift: spent, credited_lift: credited, goal } = stats, { settings } = estimates;
  if (!spent?.visitors && !credited) return [...nothingToCompare(stats, settings, span), []];
  const theirs = rival(stats.holdout_layouts), isRunning = settings.holdout > 0 && settings.holdout < 1;
  const caveats = [
    stats.holdout_layouts.random > 0 && "A random layout is easy to beat. Send candidates or a baseline, to be measured against your own order.",
    !isRunning && `The holdout is now ${settings.holdout}, so no new view adds to this.`,
  ];
  if (spent?.visitors) {
    const lost = spent.orders_without_visitor, note = `a visitor; ${amount(spent.visitors)} in both groups`;
    return [
      verdict(spent, "visitors spend", `with slotwise than with ${theirs}`),
      sentences(spent.low === null ? isRunning && "A first answer needs about ten orders in the smaller group."
        : interval(spent, "all that they spend, less refunds,"),
      lost > 0 && `Left out: ${counted(lost, "order")} with no visitor.`, ...caveats),
      [["Spent with slotwise", spent.spent_per_visitor, note], ["Spent in the holdout", spent.holdout_spent_per_visitor, note]],
    ];
  }
  const advice = spent ? "Name the visitor in decisions and orders" : "Send your orders";
  const what = goal === "clicks" ? "Clicks" : `Credited ${goal}`, note = `a view; ${amount(credited.views)} in both groups`;
  return [
    verdict(credited, `slotwise is ${DOING[goal]}`, `than ${theirs}`),
    sentences(credited.low !== null && interval(credited, what.toLowerCase()),
      isRunning && !isPeriod(span) && settings.risk > 0 && !isSure(credited) && waiting(credited, estimates),
      goal !== "clicks" && `This counts only what is credited to these pages, some of which would have come anyway. ${advice} to measure the true lift.`,
      ...caveats),
    [[`${what} with slotwise`, credited.per_view, note], [`${what} in the holdout`, credited.holdout_per_view, note]],
  ];
}

const sentences = (...parts) => parts.filter(Boolean).join(" ");
const interval = ({ low, high }, what) => `With 95% confidence, the difference in ${what} is ${change(low)} to ${change(high)}.`;

function verdict(lift, subject, than) {
  if (lift.low === null) return `It is too early to tell whether ${subject} more ${than}.`;
  if (isSure(lift)) return `${lift.estimate > 0 ? "Yes" : "No"}: ${subject} ${size(lift)} ${than}.`;
  return `It is too close to tell: so far ${subject} ${size(lift)} ${than}, but that may be chance.`;
}

function nothingToCompare(stats, { holdout, wait }, span) {
  if (stats.decisions === 0) {
    return ["No view has arrived yet.", "Ask for a decision for each page view, and then report its clicks and your orders. The API page has requests to copy."];
  }
  const isWaiting = stats.pending > 0 && !(span.until * 1000 <= now());
  if (stats.learned === 0 && isPeriod(span) && !isWaiting) return ["No view of this period has been learned.", "Choose another period."];
  if (stats.learned === 0 && isWaiting) {
    const arrived = stats.pending === 1 ? "1 view arrived, and is" : `${amount(stats.pending)} views arrived, and are`;
    return wait ? [`${arrived} learned in ${duration(wait)}.`, "That is how long a view waits for its clicks and purchases."]
      : [`${arrived} waiting for an outcome.`, "With a wait of 0, record the outcome of every view, also where nothing was bought."];
  }
  if (holdout === 1) return ["There is nothing to compare the holdout with.", "Lower the holdout, say to 0.1, to let slotwise reorder the other pages."];
  if (holdout === 0) {
    return [`Nothing measures whether slotwise is ${DOING[stats.goal]} more than your own order.`,
      "Set a holdout, such as 0.1, to show that share of visitors your own order and compare."];
  }
  return ["It is too early to tell.", `A comparison needs learned views of both groups${isPeriod(span) ? " in this period" : ""}.`];
}

function waiting({ low }, { history, views_until_sure: views }) {
  if (!views) return "";
  const wait = `${roughly(views)} more views${timeFor(views, history)}`;
  return low === null ? `A first answer needs at least ${wait}.`
    : `You may know after about ${wait}, or much later if the true difference is small.`;
}

// At the pace of the latest views.
function timeFor(views, history) {
  const recent = history.slice(-8), seconds = recent.at(-1)?.until - recent[0]?.until;
  const seen = recent.slice(1).reduce((total, period) => total + period.visitors + period.holdout_visitors, 0);
  return seconds > 0 && seen > 0 ? `, or ${duration((views * seconds) / seen)} at the present pace` : "";
}

export function placing({ share, position }) {
  return position === null ? "not shown" : `position ${Math.round(position)}, on ${percent(share)} of pages`;
}

export const hasWins = ({ wins }) => wins > 0;

export function reason(move, goal) {
  if (!move.was_shown) return "It has not been shown yet, and others look better for now.";
  const hasClicks = move.conversion !== undefined, wins = hasClicks || goal === "clicks" ? "clicks" : "sales";
  const parts = [hasWins(move) ? `${times(move.appeal)} the ${wins}` : `no ${wins} so far`];
  if (hasClicks && hasWins(move)) parts.push(`${times(move.conversion)} the purchases per click`);
  if (goal === "revenue" || goal === "margin") parts.push(`${times(move.value)} the ${goal === "margin" ? "margin" : "price"}`);
  if (Math.abs(move.order_size - 1) >= 0.1) parts.push(`${times(move.order_size)} the size of an order`);
  let opinion = move.rose ? "It is being tried, since it may be worth more" : "Others look better for now";
  if (move.rose && move.worth_low > 1 && hasWins(move)) opinion = `It is worth ${times(move.worth)} as much`;
  if (!move.rose && move.worth_high < 1) opinion = `It is worth only ${times(move.worth)} as much`;
  return `${opinion}: ${parts.join(", ")}.`;
}
