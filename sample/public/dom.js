/* global document */

export const find = (selector) => document.querySelector(selector);
export const findAll = (selector) => document.querySelectorAll(selector);
export const figure = (number) => Math.round(number).toLocaleString('en-US');

/** A new element. A string among its children becomes text, never markup. */
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}
