import { inspect } from 'node:util';
import { BadRequestException, Injectable, type PipeTransform } from '@nestjs/common';
import { EMPTY_BODY } from '../json-body.js';
import type { PageView } from './page-view.js';

const ISO_TIME =
  /^([1-9]\d{3}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)$/i;
// A smaller number is more likely to be in seconds, and a larger one in microseconds.
const EPOCH_MS = { min: 1e11, max: 1e14 };

/** Reads one `{ user, page, at }` or an array of them. One bad event refuses the whole body. */
@Injectable()
export class ParseViewsPipe implements PipeTransform<unknown, PageView[]> {
  transform(body: unknown): PageView[] {
    if (body === undefined) throw new BadRequestException(EMPTY_BODY);
    if (!Array.isArray(body)) return [readView(body, 'body')];
    return body.map((event, index) => readView(event, `body[${index}]`));
  }
}

function readView(event: unknown, path: string): PageView {
  if (typeof event !== 'object' || event === null || Array.isArray(event)) {
    refuse(path, 'must be an object with user, page and at', event);
  }
  const { user, page, at } = event as Record<string, unknown>;
  return {
    user: readText(user, `${path}.user`),
    page: readText(page, `${path}.page`),
    at: readTime(at, `${path}.at`),
  };
}

function readText(value: unknown, path: string): string {
  if (typeof value !== 'string' || value.trim() === '') {
    refuse(path, 'must be a string that is not blank', value);
  }
  if (/[\0\p{Surrogate}]/u.test(value)) {
    refuse(path, 'must hold no NUL and no lone surrogate, which PostgreSQL cannot store', value);
  }
  return value.trim();
}

function readTime(value: unknown, path: string): Date {
  if (typeof value === 'number') {
    if (value >= EPOCH_MS.min && value < EPOCH_MS.max) return new Date(value);
    refuse(path, 'must be in milliseconds since 1970, as Date.now() gives it', value);
  }
  const [, day, time, zone] = (typeof value === 'string' && ISO_TIME.exec(value.trim())) || [];
  if (!day || !zone) refuse(path, 'must be a time with a zone, like 2025-01-31T09:30:00Z', value);

  const at = new Date(`${day}T${time}${zone.length === 3 ? `${zone}:00` : zone}`);
  // Date takes 30 February for a day in March.
  if (Number.isNaN(at.getTime()) || !new Date(day).toISOString().startsWith(day)) {
    refuse(path, 'must be a time that exists', value);
  }
  return at;
}

function refuse(path: string, rule: string, value: unknown): never {
  const got = value === undefined ? 'nothing' : inspect(value, { depth: 0 }).slice(0, 60);
  throw new BadRequestException(`${path} ${rule}; got ${got}.`);
}
