export interface PageView {
  readonly user: string;
  readonly page: string;
  readonly at: Date;
}
