export { SinkError } from '../sink/sink.error.js';
export {
  type MongoAddOptions,
  type MongoCollection,
  mongoCollection,
  type MongoCollectionOptions,
  type MongoUpsertOptions,
} from './mongo-collection.js';
